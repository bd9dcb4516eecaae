// The loop over windows: plan one, solve its equations, and accept or reject the result.
// nsa_ode/solvers/collocation/stepper.py is the reference, and gives the reason for each constant.
#pragma once

#include "dense_output.hpp"
#include "step_control.hpp"

namespace kernel {

// The error allowed in one step, as in nsa_ode/solvers/error_control.py.
struct Tolerance {
    double rtol, atol;
    Matrix anchor;
    double reach, eased_below, max_easing, arrival;

    double at(Matrix y) const {
        y.add(-1, anchor);
        const double size = y.norm() + reach;
        return rtol * std::clamp(std::sqrt(eased_below / (size + kTiny)), 1.0, max_easing) * size + atol;
    }
};

struct StepSettings {
    double end, max_step;
    std::vector<double> stops;  // the times that no window may pass
    Index max_nodes;
    Matrix squared_weights;  // of the entries of a flat state, in the error estimates
    bool checks_defect, switches;
};

enum class Status { kRunning, kEvent, kArrived, kFailed, kNotLinear };

class Stepper {
  public:
    ReducedSystem system;
    WindowController controller;
    CoefficientTable coefficients;
    Status status = Status::kRunning;
    Index attempts = 0, evaluations = 0;

    Stepper(ReducedSystem reduced, double t, const Matrix& y, Matrix slope, double first_length, Tolerance tolerance,
            StepSettings settings)
        : system(std::move(reduced)),
          controller(first_length),
          tolerance_(std::move(tolerance)),
          settings_(std::move(settings)),
          t_(t),
          slope_(std::move(slope)),
          allowed_(allowed_at(y)) {}

    // Goes on until the time `until`, a stop, or so many more attempts. The path begins with the previous window.
    Path run(Host& host, double until, Index max_attempts) {
        if (path_.windows.size() > 1) path_.windows.erase(path_.windows.begin(), path_.windows.end() - 1);
        for (Index i = 0; i < max_attempts && status == Status::kRunning && t_ < until; ++i) attempt(host);
        return path_;
    }

  private:
    static constexpr double kAcceptedError = 7, kNewtonGoal = 0.02, kCornerWeight = 0.3, kMaxGrowth = 0.25;
    static constexpr double kRounding = 16 * kEps, kClockRounding = 1e3 * kEps, kMaxNorm = 1e150;

    // An attempt that had too few nodes. Its forces are the first guess for the next.
    struct Unresolved {
        Window window;
        Matrix forces;
    };

    double allowed_at(const Matrix& y) const { return tolerance_.at(y) + kRounding * y.norm(); }

    double latest_end() const {
        const auto stop = std::upper_bound(settings_.stops.begin(), settings_.stops.end(), t_ * (1 + kClockRounding));
        return std::min({settings_.end, t_ + settings_.max_step, stop == settings_.stops.end() ? kInfinity : *stop});
    }

    void attempt(Host& host) {
        ++attempts;
        const double latest = latest_end();
        const auto [length, count] = controller.plan(latest - t_, settings_.max_nodes);
        const bool is_whole = length == latest - t_;
        if (!is_whole && !(length > kRounding * t_ + kTiny)) {
            status = Status::kFailed;
            return;
        }
        const Window window{t_, is_whole ? latest : t_ + length, &host.rule(count)};
        const std::optional<Matrix> at_nodes = coefficients.at(host, window.times());
        if (!at_nodes) {
            status = Status::kNotLinear;
            return;
        }
        ReducedEquations equations(host, system, window, *at_nodes);
        if (solve(host, window, equations)) {
            accept_or_reject(host, window, equations, at_nodes->last_row());
        } else {
            controller.diverged(window.length());
            system.hessian.diverged();
        }
    }

    bool solve(Host& host, const Window& window, ReducedEquations& equations) {
        const std::optional<Unresolved> earlier = std::exchange(unresolved_, std::nullopt);
        const double lowest = system.hessian.lowest;
        if (lowest < 0 && host.growth_rate(window.end, lowest) * window.length() > kMaxGrowth * window.count()) {
            return false;
        }
        if (earlier && window.end <= earlier->window.end) {
            const std::vector<double> times = window.times();
            equations.set_forces(earlier->window.weights(times.data(), times.data() + times.size()) * earlier->forces);
        }
        newton_ = equations.solve(kNewtonGoal * allowed_, newton_);
        evaluations += newton_.iterations * window.count();
        return newton_.has_converged;
    }

    void accept_or_reject(Host& host, const Window& window, ReducedEquations& equations, Matrix at_end) {
        Matrix states = equations.states();
        const Matrix changes = less_last_row(states), y = states.last_row();
        const Spectrum spectrum(*window.rule, changes, settings_.squared_weights);
        if (!(spectrum.total() < kMaxNorm)) {
            status = Status::kFailed;
            return;
        }
        const double allowed_at_end = allowed_at(y), allowed = std::min(allowed_, allowed_at_end);
        if (spectrum.truncation_error() > kAcceptedError * allowed) {
            const std::optional<double> event = settings_.switches ? host.early_event(window, states) : std::nullopt;
            if (event) {
                controller.overshot(*event - window.start, settings_.max_nodes);
            } else {
                controller.unresolved(window.length(), spectrum.nodes_needed(allowed));
            }
            unresolved_ = {window, equations.forces()};
            return;
        }
        const double excess =
            corner_error(host, window, states, slope_at(0, window, changes), kAcceptedError * allowed);
        if (excess > 1) {
            controller.missed_corner(window.length(), excess);
            return;
        }
        if (settings_.checks_defect && !host.has_small_defect(window, states, allowed)) {
            controller.missed_feature(window.length());
            return;
        }

        controller.accepted(window.length(), spectrum.nodes_needed(allowed), newton_.measured_contraction());
        t_ = window.end;
        allowed_ = allowed_at_end;
        slope_ = slope_at(window.count(), window, changes);
        if (settings_.switches && host.ends_on_event(window, states)) {
            status = Status::kEvent;
        } else if (y.norm() < tolerance_.arrival) {
            status = Status::kArrived;
        }
        Matrix forces = equations.forces();
        equations.accept(states, newton_.iterations);
        path_.windows.push_back(
            std::make_shared<SolvedWindow>(SolvedWindow{window, std::move(states), std::move(forces), std::move(at_end),
                                                        equations.forces_are_gradients(), allowed}));
    }

    static Matrix slope_at(Index point, const Window& window, const Matrix& changes) {
        Matrix slope = window.rule->derivative.row(point) * changes;
        slope.scale(1 / window.length());
        return slope;
    }

    // The error that a corner before the first node may have caused, relative to what is `allowed`.
    double corner_error(Host& host, const Window& window, const Matrix& states, const Matrix& slope, double allowed) {
        const double unseen = window.length() * window.rule->points[0][1];
        const auto error = [&](Matrix arriving) {
            arriving.add(-1, slope);
            return kCornerWeight * unseen * weighted_norm(arriving[0], settings_.squared_weights[0], slope.columns());
        };
        double found = error(slope_);
        if (found > allowed) {  // a jump on the very start does no harm
            if (const auto after = host.slope_after(t_, states.row(0))) found = std::min(found, error(*after));
        }
        return found / allowed;
    }

    Tolerance tolerance_;
    StepSettings settings_;
    double t_;
    Matrix slope_;  // at the end of the last window
    double allowed_;
    Convergence newton_;
    std::optional<Unresolved> unresolved_;
    Path path_;
};

}  // namespace kernel
