// Polynomials on one window, and what the kernel asks of Python. See nsa_ode/solvers/collocation/window.py.
#pragma once

#include <optional>

#include "linear_algebra.hpp"

namespace kernel {

// Radau IIA on [0, 1], as `RadauRule` has it. A polynomial is held as its values at the points, one a row.
struct Rule {
    Matrix points, integral, extrapolation, legendre, derivative, barycentric;

    Index count() const { return integral.rows(); }

    // The matrix that takes a polynomial's values at the points to its values at these fractions of the window.
    Matrix weights(const std::vector<double>& fractions) const {
        Matrix result(static_cast<Index>(fractions.size()), count() + 1);
        const Index columns = result.columns();
        for (Index i = 0; i < result.rows(); ++i) {
            double* row = result[i];
            Vector<double> sum{};
            for (Index j = 0; j < columns; j += kLanes<double>) {
                // kTiny gives all the weight to a point that is hit.
                const Vector<double> term = load(barycentric[0] + j) / (fractions[i] - load(points[0] + j) + kTiny);
                store(row + j, term);
                sum += term;
            }
            const double normaliser = 1 / sum_of_lanes<double>(sum);
            for (Index j = 0; j < columns; j += kLanes<double>) store(row + j, normaliser * load(row + j));
        }
        return result;
    }
};

struct Window {
    double start, end;
    const Rule* rule;

    double length() const { return end - start; }
    Index count() const { return rule->count(); }

    // The times of the nodes.
    std::vector<double> times() const {
        std::vector<double> result(count());
        for (Index i = 0; i < count(); ++i) result[i] = start + length() * rule->points[0][i + 1];
        return result;
    }

    // The matrix that takes a polynomial's values at the points to its values at the times from `first` to `last`.
    Matrix weights(const double* first, const double* last) const {
        std::vector<double> fractions(first, last);
        for (double& time : fractions) time = (time - start) / length();
        return rule->weights(fractions);
    }
};

// The flow and the objective, which stay in Python. Each call takes the GIL, and may throw what the user's code raises.
// The methods are those of `CompiledStepper`, which describes them.
class Host {
  public:
    virtual ~Host() = default;

    virtual const Rule& rule(Index count) = 0;
    virtual void check_interrupt() = 0;

    virtual std::optional<Matrix> coefficients(const std::vector<double>& times) = 0;
    virtual double growth_rate(double t, double curvature) = 0;
    virtual std::optional<Matrix> slope_after(double t, const Matrix& y) = 0;
    virtual bool has_small_defect(const Window& window, const Matrix& states, double allowed) = 0;
    virtual std::optional<double> early_event(const Window& window, const Matrix& states) = 0;
    virtual bool ends_on_event(const Window& window, const Matrix& states) = 0;

    virtual Matrix forces(const Matrix& points, const Matrix& directions) = 0;
    virtual Matrix hessian(const Matrix& point) = 0;
    virtual Eigenbasis eigenbasis(const Matrix& matrix) = 0;
};

// The coefficients of a flow's `LinearStructure`: for each time a row, which holds the matrix from the variables and
// the force to the slopes, the point and the direction.
//
// Those of an analytic flow are traced once, on panels that halve towards t = 0, and are interpolated from then on, so
// that the loop needs no GIL. Wherever a panel does not resolve them to rounding, each window asks the flow.
class CoefficientTable {
  public:
    void fill(Host& host, double earliest, double end) {
        std::vector<double> times;
        for (; end > earliest && panels_.size() < kMaxPanels; end /= 2) {
            const Window window{std::max(end / 2, earliest), end, &host.rule(kNodes)};
            const std::vector<double> nodes = window.times();
            times.push_back(window.start);
            times.insert(times.end(), nodes.begin(), nodes.end());
            panels_.push_back({window, {}, {}, false});
        }
        const std::optional<Matrix> values = times.empty() ? std::nullopt : host.coefficients(times);
        if (!values) return;
        Index first = 0;
        for (Panel& panel : panels_) {
            const Matrix own = values->block(first, kNodes + 1, values->columns());
            panel = {panel.window, own.last_row(), less_last_row(own), is_resolved(*panel.window.rule, own)};
            first += kNodes + 1;
        }
    }

    // At increasing times. Nothing, if the flow has no linear structure there.
    std::optional<Matrix> at(Host& host, const std::vector<double>& times) const {
        const double *begin = times.data(), *end = begin + times.size();
        Matrix result;
        for (const Panel& panel : panels_) {
            const double* first = std::lower_bound(begin, end, panel.window.start);
            if (first == end) continue;
            if (!panel.is_resolved) break;
            Matrix values = panel.window.weights(first, end) * panel.changes;
            values.add_to_each_row(1, panel.last[0]);
            if (result.empty()) result = Matrix(end - begin, values.columns());
            result.set_rows(first - begin, values);
            if (first == begin) return result;
            end = first;
        }
        return host.coefficients(times);
    }

  private:
    static constexpr Index kNodes = 24;  // enough to follow r/t across a panel to rounding
    static constexpr std::size_t kMaxPanels = 40;
    static constexpr double kResolved = 50 * kEps;  // the last Legendre coefficients, relative to the smallest value

    struct Panel {
        Window window;
        Matrix last, changes;  // the values at the end, and those at the points less these
        bool is_resolved;
    };

    static bool is_resolved(const Rule& rule, const Matrix& values) {
        const Matrix tail = rule.legendre.block(kNodes - 1, 2, kNodes + 1) * less_last_row(values);
        for (Index j = 0; j < values.columns(); ++j) {
            double smallest = kInfinity;
            for (Index i = 0; i <= kNodes; ++i) smallest = std::min(smallest, std::abs(values[i][j]));
            if (!(std::abs(tail[0][j]) + std::abs(tail[1][j]) <= kResolved * smallest)) return false;
        }
        return true;
    }

    std::vector<Panel> panels_;  // the latest first
};

}  // namespace kernel
