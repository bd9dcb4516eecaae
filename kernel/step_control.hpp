// Error estimates for a window, and the choice of the next one's length and number of nodes.
// nsa_ode/solvers/collocation/step_control.py is the reference, and gives the reason for each constant.
#pragma once

#include <optional>
#include <utility>

#include "window.hpp"

namespace kernel {

// The weighted norm of each Legendre coefficient of a polynomial. The last ones estimate its error.
class Spectrum {
  public:
    // `changes` are the polynomial's values less the last.
    Spectrum(const Rule& rule, const Matrix& changes, const Matrix& squared_weights) : highest_(rule.count()) {
        const Matrix coefficients = rule.legendre * changes;
        for (Index k = 0; k <= highest_; ++k) {
            sizes_.push_back(weighted_norm(coefficients[k], squared_weights[0], changes.columns()));
        }
    }

    double total() const {
        double sum = 0;
        for (const double size : sizes_) sum += size;
        return sum;
    }

    // The sum of the omitted coefficients, as a geometric series.
    double truncation_error() const { return tail(highest_) / (1 - std::exp(-decay())); }

    // The degree, as a real number, at which the coefficients fall below what is allowed.
    double nodes_needed(double allowed) const {
        double size = tail(highest_);
        if (size > allowed) return highest_ + std::log(size / allowed) / decay();
        for (Index degree = highest_ - 1; degree > 0; --degree) {
            const double above = tail(degree);
            if (above > allowed) {
                return degree + std::log(above / allowed) / std::log(above / std::max(size, allowed / kSteepestFall));
            }
            size = above;
        }
        return 1;
    }

  private:
    static constexpr Index kSlopeOver = 4;
    static constexpr double kMinDecay = 0.25, kSteepestFall = 100;

    double tail(Index degree) const { return std::max(sizes_[degree], sizes_[degree - 1] / 4); }

    double decay() const {
        const double fall = tail(highest_ - kSlopeOver) / (tail(highest_) + kTiny);
        return std::max(std::log(std::max(fall, 1.0)) / kSlopeOver, kMinDecay);
    }

    Index highest_;
    std::vector<double> sizes_;
};

// Plans each window from the outcome of the previous attempts.
class WindowController {
  public:
    explicit WindowController(double longest) : longest_(longest) {}

    // The length of the next window, at most `remaining`, and its number of nodes, which is even.
    std::pair<double, Index> plan(double remaining, Index max_nodes) const {
        double length = longest_;
        if (frequency_) length = std::min(length, std::pow(max_nodes - kSpareNodes, 1 / kPower) / *frequency_);
        if (remaining < kStretch * length) {
            length = remaining;
        } else if (remaining < 2 * length) {
            length = remaining / 2;
        }
        if (!frequency_) return {length, std::min(kFirstNodes, max_nodes)};
        const double nodes = 2 * std::ceil((std::pow(*frequency_ * length, kPower) + kSpareNodes) / 2);
        return {length, nodes < max_nodes ? std::max(static_cast<Index>(nodes), kMinNodes) : max_nodes};
    }

    void accepted(double length, double needed, double contraction) {
        const double frequency = std::pow(needed, 1 / kPower) / length;
        const double fall = measured_ ? std::clamp(frequency / *measured_, 1 / kMaxGrowth, 1.0) : 1.0;
        frequency_ = frequency * std::pow(fall, kTrend) * caution_;
        measured_ = frequency;
        caution_ = std::pow(caution_, kCautionDecay);
        const double growth = std::sqrt(kGoodContraction / (contraction + kTiny));
        longest_ =
            growth < kMaxGrowth ? std::max(growth, kMinGrowth) * length : std::max(kMaxGrowth * length, longest_);
    }

    void unresolved(double length, double needed) {
        frequency_ = std::max(std::pow(needed, 1 / kPower) / length, kAfterRejection * frequency_.value_or(0));
        longest_ = length;
        caution_ = kCaution;
    }

    void overshot(double length, Index max_nodes) {
        longest_ = kPastEvent * length;
        frequency_ = std::pow(max_nodes - 2 * kSpareNodes, 1 / kPower) / longest_;
    }

    void diverged(double length) { longest_ = kAfterDivergence * length; }

    void missed_feature(double length) {
        longest_ = kAfterDivergence * length;
        if (frequency_) *frequency_ /= kAfterDivergence;
    }

    void missed_corner(double length, double excess) {
        longest_ = length * std::clamp(1 / excess, kDeepestCut, kAfterDivergence);
    }

  private:
    static constexpr Index kFirstNodes = 16, kMinNodes = 6;
    static constexpr double kPower = 0.55, kSpareNodes = 1, kTrend = 0.4, kStretch = 1.08;
    static constexpr double kAfterRejection = 1.2, kCaution = 1.4, kCautionDecay = 0.8, kPastEvent = 1.01;
    static constexpr double kGoodContraction = 0.15, kMinGrowth = 0.8, kMaxGrowth = 2.5;
    static constexpr double kAfterDivergence = 0.4, kDeepestCut = 0.02;

    double longest_;                   // the length on which Newton's method is expected to converge well
    std::optional<double> frequency_;  // ω, as forecast for the next window
    std::optional<double> measured_;   // ω on the last accepted window
    double caution_ = 1;
};

}  // namespace kernel
