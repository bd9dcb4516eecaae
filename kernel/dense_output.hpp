// States, gaps and gradients at the samples. nsa_ode/solvers/collocation/dense_output.py is the reference.
#pragma once

#include <memory>

#include "equations.hpp"

namespace kernel {

struct SolvedWindow {
    Window window;
    Matrix states, forces;  // at its start and its nodes
    Matrix coefficients;    // at its end
    bool forces_are_gradients;
    double allowed;  // the tolerance that it was held to
};

// Consecutive windows.
struct Path {
    std::vector<std::shared_ptr<const SolvedWindow>> windows;

    // Calls `visit(index, first, last)` for each window that holds some of the increasing `times`.
    template <class Visit>
    void for_each_window(const double* times, Index count, const Visit& visit) const {
        const double* first = times;
        for (std::size_t index = 0; index < windows.size(); ++index) {
            const double* last = std::upper_bound(first, times + count, windows[index]->window.end);
            if (last > first) visit(index, first, last);
            first = last;
        }
    }

    void sample(const double* times, Index count, View<double> states) const {
        for_each_window(times, count, [&](std::size_t index, const double* first, const double* last) {
            const Matrix values = windows[index]->window.weights(first, last) * windows[index]->states;
            for (Index i = 0; i < values.rows(); ++i)
                std::copy_n(values[i], values.columns(), states[first - times + i]);
        });
    }
};

// Interpolates the gradient on one window, and integrates ∇f·x' back from the exact gap at its end. The exact gap at
// its start checks both. A gap is NaN where they are not accurate enough.
inline void interpolate_objective(Host& host, const Objective& f, const SolvedWindow& solved, double start_gap,
                                  double end_gap, const double* first, const double* last, double* gaps,
                                  View<double> gradients) {
    constexpr double kAllowedError = 3, kRoundings = 30 * kEps;
    const Window& window = solved.window;
    const Index nodes = window.count(), n = solved.forces.columns();
    const Matrix x = solved.states.block(0, nodes + 1, n), moves = less_last_row(x);
    const Matrix at_nodes = solved.forces_are_gradients ? solved.forces : f.forces(host, x, {}, false);

    // The slope of f is a product of two polynomials, so it takes a rule with twice the nodes.
    const Window doubled{window.start, window.end, &host.rule(2 * nodes)};
    const Matrix to_doubled =
        window.rule->weights({doubled.rule->points[0] + 1, doubled.rule->points[0] + 2 * nodes + 1});
    const Matrix forces = to_doubled * at_nodes, velocities = to_doubled * (window.rule->derivative * moves);
    Matrix slopes(1, 2 * nodes), levels(1, 2 * nodes + 1);
    for (Index i = 0; i < 2 * nodes; ++i) slopes[0][i] = dot(forces[i], velocities[i], n);
    for (Index i = 0; i < 2 * nodes; ++i) levels[0][i + 1] = dot(doubled.rule->integral[i], slopes[0], 2 * nodes);
    double largest_level = 0;
    for (Index i = 0; i <= 2 * nodes; ++i) {
        levels[0][i] -= levels[0][2 * nodes];
        largest_level = std::max(largest_level, std::abs(levels[0][i]));
    }

    const Matrix tail = window.rule->legendre.last_row() * at_nodes;
    double error = 0;
    for (Index i = 0; i <= nodes; ++i) error = std::max(error, std::abs(dot(moves[i], tail[0], n)));
    error += kAllowedError * std::abs(end_gap + levels[0][0] - start_gap) + kRoundings * (end_gap + largest_level);
    if (!(tail.norm() <= kAllowedError * solved.allowed * f.L)) error = kInfinity;
    const double min_gradient = error / (kAllowedError * solved.allowed);

    const Matrix at_samples = window.weights(first, last) * at_nodes, weights = doubled.weights(first, last);
    for (Index i = 0; i < at_samples.rows(); ++i) {
        const bool is_accurate = dot(at_samples[i], at_samples[i], n) >= min_gradient * min_gradient;
        gaps[i] = is_accurate ? end_gap + dot(weights[i], levels[0], levels.columns()) : std::nan("");
        std::copy_n(at_samples[i], n, gradients[i]);
    }
}

}  // namespace kernel
