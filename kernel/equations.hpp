// The collocation equations G = ∇f(X₀ + K·G) of one window, and the simplified Newton iteration that solves them.
// reduced_system.py and newton.py in nsa_ode/solvers/collocation/ are the reference, and derive them.
//
// Beyond the reference, the first iterations on a `DenseLoss` run in float32. The last never does.
#pragma once

#include "loss.hpp"
#include "window.hpp"

namespace kernel {

struct Objective {
    const DenseLoss* loss = nullptr;  // or else Python evaluates f
    double L = 0;
    bool is_convex = false, is_quadratic = false;
    double gradient_cost = 0, iteration_overhead = 0, hessian_cost = 0;  // in multiplications

    Matrix forces(Host& host, const Matrix& points, const Matrix& directions, bool single_precision) const {
        if (loss) {
            Matrix result = loss->forces(points, directions, single_precision);
            if (single_precision || std::isfinite(result.norm())) return result;
        }
        return host.forces(points, directions);
    }

    Matrix hessian(Host& host, const Matrix& point, bool single_precision) const {
        if (loss) {
            Matrix result = loss->hessian(point, single_precision);
            if (std::isfinite(result.norm())) return result;
            if (single_precision) return hessian(host, point, false);
        }
        return host.hessian(point);
    }
};

// The preconditioner. It is renewed once the extra iterations have cost as much as a new one would.
class FrozenHessian {
  public:
    Matrix matrix, values, vectors, vectors_transposed;
    double lowest = 0, trace = 0;

    FrozenHessian() = default;
    explicit FrozenHessian(const Matrix& x) : centre_(x), last_point_(x) {}

    // Makes it fit for a window whose matrix K has the norm `response`.
    void prepare(Host& host, const Objective& f, double response) {
        const double stiffness = f.L * response;
        if (is_current_ && stiffness < max_stiffness_) return;
        is_current_ = true;
        wasted_ = 0;
        if (stiffness < kMaxSingleStiffness && f.loss) {
            max_stiffness_ = kMaxSingleStiffness;
        } else {
            max_stiffness_ = stiffness < kMaxOwnStiffness ? kMaxOwnStiffness : kInfinity;
        }
        form(host, f);
    }

    void accepted(const Objective& f, const Window& window, const Matrix& points, int iterations) {
        last_point_ = points.last_row();
        is_at_last_point_ = false;
        wasted_ +=
            std::max(iterations - kFreeIterations, 0) * (window.count() * f.gradient_cost + f.iteration_overhead);
        // Unless f is convex, an old Hessian could also hide a direction along which the path is unstable.
        if (!f.is_quadratic && (wasted_ > f.hessian_cost || !f.is_convex)) {
            centre_ = window.rule->extrapolation * points;
            is_current_ = false;
        }
    }

    void diverged() {
        if (is_at_last_point_) return;
        centre_ = last_point_;
        is_at_last_point_ = true;
        is_current_ = false;
    }

  private:
    static constexpr int kFreeIterations = 2;           // a window takes this many even with a fresh Hessian
    static constexpr double kMaxSingleStiffness = 3e4;  // up to this L·|K|, a Hessian in float32 is as good
    // LAPACK finds the eigenvectors beyond these: it is faster on many variables, and more accurate on graded matrices.
    static constexpr double kMaxOwnStiffness = 1e10;
    static constexpr Index kMaxOwnVariables = 100;

    void form(Host& host, const Objective& f) {
        const Index n = centre_.columns();
        const bool single_precision = max_stiffness_ == kMaxSingleStiffness;
        matrix = f.hessian(host, centre_, single_precision);
        if (!std::isfinite(matrix.norm())) {  // the centre is extrapolated, and may lie outside the domain of f
            matrix = f.hessian(host, last_point_, false);
            for (Index i = 0; i < n; ++i) {
                std::replace_if(matrix[i], matrix[i] + n, [](double entry) { return !std::isfinite(entry); }, 0.0);
            }
        }
        const bool is_own = max_stiffness_ < kInfinity && n <= kMaxOwnVariables && std::isfinite(matrix.norm());
        const double rtol = single_precision ? std::numeric_limits<float>::epsilon() : kEps;
        Eigenbasis basis = is_own ? symmetric_eigenbasis(matrix, rtol) : host.eigenbasis(matrix);
        values = std::move(basis.values);
        vectors = std::move(basis.vectors);
        vectors_transposed = transposed(vectors);
        trace = 0;
        for (Index j = 0; j < n; ++j) {
            if (f.is_convex) values[0][j] = std::max(values[0][j], 0.0);
            trace += std::abs(values[0][j]);
        }
        lowest = *std::min_element(values[0], values[0] + n);
    }

    Matrix centre_, last_point_;  // where the next one will be formed, and the path's last point
    bool is_current_ = false, is_at_last_point_ = true;
    double max_stiffness_ = 0;  // for which it is accurate enough
    double wasted_ = 0;         // the cost of the iterations that a fresh Hessian might have saved
};

// What a window inherits from the one before. Each has one variable a row.
struct WindowStart {
    Matrix state, force;
    Matrix argument;  // point + direction: on a quadratic, the force is the Hessian times this
};

// What the windows of one segment have in common.
struct ReducedSystem {
    Objective objective;
    WindowStart start;
    Matrix squared_weights;  // of the errors, with one variable a row
    FrozenHessian hessian;
    Resolvents resolvents;
};

// How an iteration went, which is also the forecast for the next window.
struct Convergence {
    bool has_converged = false;
    int iterations = 0;
    double first_size = kInfinity;  // of the first correction
    double contraction = 0.1;       // the geometric mean of θ

    double measured_contraction() const { return iterations > 1 ? contraction : 0; }
};

class ReducedEquations {
  public:
    ReducedEquations(Host& host, ReducedSystem& system, const Window& window, const Matrix& coefficients)
        : host_(host),
          system_(system),
          window_(window),
          nodes_(window.count()),
          variables_(system.start.state.rows()),
          n_(system.start.state.columns()),
          sources_(nodes_ + variables_, n_) {
        solve_linear_part(coefficients);
        const Matrix K = argument_.block(0, nodes_, nodes_);
        system.hessian.prepare(host, system.objective, K.norm());
        system.resolvents.factor(system.hessian.values, K);

        // The first guess solves the flow on the quadratic model of f at the start, which costs no gradient.
        sources_.set_rows(nodes_, system.start.state);
        Matrix moves = argument_ * sources_;
        moves.add_to_each_row(-1, system.start.argument[0]);
        Matrix residual = moves * system.hessian.matrix;
        residual.add_to_each_row(1, system.start.force[0]);
        set_forces(preconditioned(residual));
    }

    bool forces_are_gradients() const { return is_at_first_variable_ && direction_.empty(); }
    void set_forces(const Matrix& forces) { sources_.set_rows(0, forces); }

    // At the window's start and at its nodes.
    Matrix forces() const {
        Matrix result(nodes_ + 1, n_);
        result.set_rows(0, system_.start.force);
        result.set_rows(1, sources_.block(0, nodes_, n_));
        return result;
    }

    // The flat states at the window's start and at its nodes.
    Matrix states() const {
        const Matrix by_variable = response_ * sources_;
        Matrix result(nodes_ + 1, variables_ * n_);
        for (Index v = 0; v < variables_; ++v) {
            std::copy_n(system_.start.state[v], n_, result[0] + v * n_);
            for (Index i = 0; i < nodes_; ++i) std::copy_n(by_variable[v * nodes_ + i], n_, result[i + 1] + v * n_);
        }
        return result;
    }

    // Corrects the forces until the states are within `goal` of their limit, or are seen not to converge.
    Convergence solve(double goal, const Convergence& previous) {
        const double noise = single_precision_noise();
        double contraction = std::pow(std::max(previous.contraction, kMinContraction), kInheritedPower);
        contraction = std::min(contraction, kMaxContraction);
        double expected = previous.first_size, sizes[kMaxIterations];
        bool single = true, was_single = false;
        int count = 0;
        while (count < kMaxIterations) {
            host_.check_interrupt();
            // Use float32 while the correction should exceed its rounding, and another iteration should follow.
            single = single && expected > noise && expected * contraction > goal;
            const Matrix step = correction(single);
            const double size = change_of_states(step);
            if (!(size < kInfinity)) {
                if (!single) break;
                single = false;  // the data may overflow float32
                continue;
            }
            const bool is_noise = (single || was_single) && size < kNoiseMargin * noise;
            if (count > 0) {
                const double ratio = std::min(size / (sizes[count - 1] + kTiny), kMaxContraction);
                // The first correction in float64 also undoes the rounding of float32, and so overstates θ.
                contraction = is_noise && !single && count > 1 ? std::min(ratio, contraction) : ratio;
            }
            sizes[count++] = size;
            for (Index i = 0; i < nodes_; ++i) add_multiple(sources_[i], 1, step[i], n_);
            if (!single && size * contraction <= goal * (1 - contraction)) {
                if (count > 2) contraction = std::min(std::pow(size / sizes[0], 1.0 / (count - 1)), kMaxContraction);
                return {true, count, sizes[0], contraction};
            }
            const bool has_stalled = count > 2 && size > kStalled * sizes[count - 3];
            if (has_stalled && !is_noise && single == was_single) break;
            expected = size * contraction;
            was_single = single;
            single = single && !has_stalled;
        }
        return {false, count};
    }

    // Passes on to the next window whatever it can reuse.
    void accept(const Matrix& states, int iterations) {
        const View<const double> last{states[nodes_], n_};
        system_.start = {Matrix(variables_, n_, last), sources_.row(nodes_ - 1), argument_.last_row() * sources_};
        system_.hessian.accepted(system_.objective, window_, points_, iterations);
    }

  private:
    static constexpr int kMaxIterations = 20;
    static constexpr double kStalled = 0.5, kMaxContraction = 0.7, kInheritedPower = 0.7, kMinContraction = 1e-8;
    static constexpr double kSingleRounding = 2e-7;  // of a gradient, relative to the size of its terms
    static constexpr double kNoiseMargin = 30;       // a correction under this many times that may be all rounding
    static constexpr double kSingleRange = 1e18;     // float32 holds the square of a number within this factor of 1

    // Row (v, i) of the response is the derivative of variable v at node i by the sources: the forces at the nodes,
    // and then the variables at the window's start.
    void solve_linear_part(const Matrix& coefficients) {
        const Matrix weights = transposed(coefficients), &integral = window_.rule->integral;
        const auto weight = [&](Index row, Index column) { return weights[row * (variables_ + 1) + column]; };
        const double length = window_.length();
        Matrix matrix(variables_ * nodes_, variables_ * nodes_);
        response_ = Matrix(variables_ * nodes_, nodes_ + variables_);
        for (Index v = 0; v < variables_; ++v) {
            for (Index i = 0; i < nodes_; ++i) {
                const Index row = v * nodes_ + i;
                for (Index other = 0; other <= variables_; ++other) {
                    const bool is_force = other == variables_;
                    double* entries = is_force ? response_[row] : matrix[row] + other * nodes_;
                    const double factor = is_force ? length : -length, *along = weight(v, other), *rule = integral[i];
                    for (Index j = 0; j < nodes_; ++j) entries[j] = factor * rule[j] * along[j];
                }
                matrix[row][row] += 1;
                response_[row][nodes_ + v] = 1;
            }
        }
        solve_in_place(std::move(matrix), response_);

        point_ = direction_ = Matrix(nodes_, response_.columns());
        bool has_direction = false;
        for (Index v = 0; v < variables_; ++v) {
            for (Index i = 0; i < nodes_; ++i) {
                const double in_point = weight(variables_, v)[i], in_direction = weight(variables_ + 1, v)[i];
                add_multiple(point_[i], in_point, response_[v * nodes_ + i], response_.columns());
                add_multiple(direction_[i], in_direction, response_[v * nodes_ + i], response_.columns());
                is_at_first_variable_ &= in_point == (v == 0 ? 1 : 0);
                has_direction |= in_direction != 0;
            }
        }
        argument_ = point_;
        argument_.add(1, direction_);
        if (!has_direction) direction_ = {};
        effect_ = response_.block(0, variables_ * nodes_, nodes_);
        effect_.scale(1 / std::sqrt(nodes_));
    }

    // The error that a gradient in float32 leaves in the states. It shrinks with the distance from x⋆.
    double single_precision_noise() const {
        const double distance = system_.start.state.norm(), steepness = std::sqrt(system_.hessian.trace);
        const auto is_in_range = [](double size) { return 1 / kSingleRange < size && size < kSingleRange; };
        if (!system_.objective.loss || !is_in_range(distance) || !is_in_range(steepness)) return kInfinity;
        const double terms = steepness * std::min(1.0, steepness * distance) + system_.start.force.norm();
        const Matrix& weights = system_.squared_weights;
        const double weight = std::sqrt(*std::max_element(weights[0], weights[variables_]));
        return kSingleRounding * terms * weight * effect_.norm();
    }

    // Newton's step, which costs one batch of gradients.
    Matrix correction(bool single_precision) {
        points_ = point_ * sources_;
        const Matrix directions = direction_.empty() ? Matrix() : direction_ * sources_;
        Matrix residual = system_.objective.forces(host_, points_, directions, single_precision);
        residual.add(-1, sources_);
        return preconditioned(residual);
    }

    Matrix preconditioned(const Matrix& residual) const {
        Matrix modes = residual * system_.hessian.vectors_transposed;
        system_.resolvents.apply(modes);
        return modes * system_.hessian.vectors;
    }

    // The weighted root mean square, over the nodes, of the change that a step makes to the states.
    double change_of_states(const Matrix& step) const {
        const Matrix moves = effect_ * step;
        Vector<double> sum{};
        for (Index v = 0; v < variables_; ++v) {
            for (Index row = v * nodes_; row < (v + 1) * nodes_; ++row) {
                for (Index j = 0; j < n_; j += kLanes<double>) {
                    const Vector<double> move = load(moves[row] + j);
                    sum += load(system_.squared_weights[v] + j) * (move * move);
                }
            }
        }
        return std::sqrt(sum_of_lanes<double>(sum));
    }

    Host& host_;
    ReducedSystem& system_;
    Window window_;
    Index nodes_, variables_, n_;
    Matrix sources_;
    Matrix response_, point_, direction_, argument_;  // from the sources to these at the nodes
    Matrix effect_;                                   // from the forces to the states
    Matrix points_;                                   // at which f was last evaluated
    bool is_at_first_variable_ = true;
};

}  // namespace kernel
