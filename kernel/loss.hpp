// Gradients and Hessians of the centred logistic and log-sum-exp losses on dense data. See nsa_ode/problems/losses/.
//
// The rows of the data lie along the vector lanes. A block of them goes through the scores, the link function and the
// sum while it is in the cache. Both links are written with expm1, so a gradient keeps its digits as x approaches x⋆.
#pragma once

#include <cstdint>
#include <utility>

#include "matrix.hpp"

namespace kernel {

template <class T>
struct Precision;

template <>
struct Precision<double> {
    using Bits = std::uint64_t;
    static constexpr int kDegree = 13;         // of the Taylor polynomial, whose error is then below the rounding
    static constexpr double kSaturated = 300;  // exp(2·300) is finite, and exp(−300) is negligible
    static constexpr double kLn2High = 6.93147180369123816490e-01, kLn2Low = 1.90821492927058770002e-10;
};

template <>
struct Precision<float> {
    using Bits = std::uint32_t;
    static constexpr int kDegree = 6;
    static constexpr float kSaturated = 30;
    static constexpr float kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;
};

constexpr double factorial(int k) { return k < 2 ? 1 : k * factorial(k - 1); }

// Σ rᵏ⁻ᶠⁱʳˢᵗ/k! over every second k from `First`, by Horner's rule in r².
template <class T, int First>
Vector<T> alternate_terms(Vector<T> square) {
    constexpr T coefficient = static_cast<T>(1 / factorial(First));
    if constexpr (First + 2 > Precision<T>::kDegree) {
        return broadcast(coefficient);
    } else {
        return coefficient + square * alternate_terms<T, First + 2>(square);
    }
}

template <class T>
struct Exponential {
    Vector<T> exp, expm1;
};

// Cody and Waite's reduction d = k·ln 2 + r, for |d| ≤ 2·kSaturated. NaN gives NaN.
template <class T>
inline Exponential<T> exponential(Vector<T> d) {
    using Bits = Vector<typename Precision<T>::Bits>;
    constexpr int kMantissa = std::numeric_limits<T>::digits - 1, kBias = std::numeric_limits<T>::max_exponent - 1;
    // Adding this rounds to an integer, and leaves the exponent field of 2ᵏ in the lowest bits.
    constexpr T kShift = static_cast<T>((3LL << (kMantissa - 1)) + kBias);
    const Vector<T> shifted = d * static_cast<T>(1.4426950408889634) + kShift, k = shifted - kShift;
    const Vector<T> r = d - k * Precision<T>::kLn2High - k * Precision<T>::kLn2Low, square = r * r;
    const Vector<T> small = r + square * (alternate_terms<T, 2>(square) + r * alternate_terms<T, 3>(square));
    const auto power = reinterpret_cast<Vector<T>>(reinterpret_cast<Bits>(shifted) << kMantissa);
    return {power * small + power, power * small + (power - 1)};
}

enum class Link { kLogistic, kLogSumExp };

// The data in one precision.
template <class T>
class DataBlocks {
  public:
    // `data` has one variable a row, and must outlive this. `levels` are the logits, or the log-weights, at x⋆.
    DataBlocks(Link link, View<const double> data, Index variables, Index sums, Index rows, const double* levels)
        : link_(link), variables_(variables), sums_(sums), weights_(1, rows), beyond_(1, rows) {
        for (Index i = 0; i < rows; ++i) {
            if (link == Link::kLogistic) {
                const double margin = std::max<double>(levels[i], -kSaturated);
                weights_[0][i] = static_cast<T>(1 / (1 + std::exp(-margin)));
                beyond_[0][i] = static_cast<T>(levels[i] - margin);
            } else {
                weights_[0][i] = static_cast<T>(std::exp(levels[i]));
            }
        }
        const Index count = (rows + kBlockRows - 1) / kBlockRows;
        block_rows_ = padded<T>((rows + count - 1) / count);
        blocks_.reserve(count);
        for (Index first = 0; first < rows; first += block_rows_) {
            Block& block = blocks_.emplace_back(Block{first, std::min(block_rows_, rows - first), {}, {}});
            if constexpr (std::is_same_v<T, double>) {
                block.data = data.from(0, first);
                if (rows * sums > kMaxCopied && block.size == block_rows_) continue;
            }
            block.copy = MatrixOf<T>(sums, block.size, data.from(0, first));
            block.data = block.copy.view();
        }
    }

    DataBlocks(DataBlocks&&) = default;  // and no copy, whose views would point into the original

    // Σ slopeᵢ·aᵢ for each point. If there are directions, they follow the points, and give Σ curvatureᵢ·(aᵢ·v)·aᵢ.
    Matrix sum_slopes(const Matrix& arguments, Index points) const {
        const Index count = arguments.rows();
        const MatrixOf<T> x(count, variables_, arguments.view());
        MatrixOf<T> scores(count, block_rows_);
        Matrix total(count, sums_);
        for (const Block& block : blocks_) {
            multiply<T>(x.view(), block.data, scores.view(), count, variables_, block.size);
            for (Index i = 0; i < points; ++i) {
                if (count > points) {
                    apply_link<true>(block, scores[i], scores[points + i]);
                } else {
                    apply_link<false>(block, scores[i], nullptr);
                }
            }
            add_dot_products<T>(scores.view(), block.data, total.view(), count, block.size, sums_);
        }
        return total;
    }

    // The lower triangle of Σ curvatureᵢ·aᵢ·aᵢᵀ at one point.
    Matrix sum_curvatures(const Matrix& point) const {
        constexpr Index kStrip = 2 * kTileRows;
        const MatrixOf<T> x(1, variables_, point.view());
        MatrixOf<T> scores(1, block_rows_), curvatures(1, block_rows_), strip(kStrip, block_rows_);
        Matrix total(sums_, sums_);
        for (const Block& block : blocks_) {
            multiply<T>(x.view(), block.data, scores.view(), 1, variables_, block.size);
            std::fill_n(curvatures[0], block_rows_, T{1});
            apply_link<true>(block, scores[0], curvatures[0]);
            for (Index first = 0; first < sums_; first += kStrip) {
                const Index count = std::min(kStrip, sums_ - first);
                for (Index i = 0; i < count; ++i) {
                    for (Index j = 0; j < block.size; j += kLanes<T>) {
                        store(strip[i] + j, load(curvatures[0] + j) * load(block.data[first + i] + j));
                    }
                }
                const View<double> rows = total.view().from(first, 0);
                add_dot_products<T>(strip.view(), block.data, rows, count, block.size, first + count);
            }
        }
        return total;
    }

  private:
    static constexpr T kSaturated = Precision<T>::kSaturated;
    static constexpr Index kBlockRows = 24 * 64 / sizeof(T);  // the scores of 24 nodes then fit the first-level cache
    static constexpr Index kMaxCopied = 1 << 17;  // an aligned copy is faster, but of larger data not worth its memory

    struct Block {
        Index first, size;
        View<const T> data;
        MatrixOf<T> copy;
    };

    // Overwrites the changes of the scores with the changes of the slopes, and multiplies `tangents` by the curvatures.
    template <bool WithTangents>
    void apply_link(const Block& block, T* scores, T* tangents) const {
        const T *weights = weights_[0] + block.first, *beyond = beyond_[0] + block.first;
        const Vector<T> zero{}, largest = broadcast<T>(2 * kSaturated);
        const Index size = block.size;
        if (link_ == Link::kLogistic) {
            for (Index j = 0; j < size; j += kLanes<T>) {
                // A saturated row does not change until its score is back within range.
                const Vector<T> s = load(weights + j), excess = load(beyond + j);
                const Vector<T> least = excess < 0 ? zero : -largest;
                Vector<T> d = load(scores + j) + excess;
                d = least > d ? least : d;
                const auto [exp, expm1] = exponential<T>(largest < d ? largest : d);
                const Vector<T> reciprocal = 1 / (1 + s * expm1);
                store(scores + j, s * expm1 * reciprocal * (1 - s));
                if constexpr (WithTangents) {
                    store(tangents + j, load(tangents + j) * (s * exp * reciprocal) * ((1 - s) * reciprocal));
                }
            }
        } else {
            const Vector<T> out_of_range = broadcast(std::numeric_limits<T>::quiet_NaN());
            for (Index j = 0; j < size; j += kLanes<T>) {
                const Vector<T> p = load(weights + j), d = load(scores + j), bounded = -largest > d ? -largest : d;
                const auto [exp, expm1] = exponential<T>(d > largest ? out_of_range : bounded);
                store(scores + j, p * expm1);
                if constexpr (WithTangents) store(tangents + j, load(tangents + j) * (p * exp));
            }
        }
    }

    Link link_;
    Index variables_, sums_, block_rows_ = 0;
    MatrixOf<T> weights_;  // the probabilities at x⋆
    MatrixOf<T> beyond_;   // the part of a logit that lies beyond saturation
    std::vector<Block> blocks_;
};

// A result that is not finite means that a score was out of range, and that NumPy's form must be used.
//
// For log-sum-exp the rows have mean zero under the weights at x⋆, and end in a 1. The last of each set of sums is then
// the one that normalises the softmax.
class DenseLoss {
  public:
    // The scores are rate·A·x, and the l2 term has the gradient ridge·x.
    DenseLoss(Link link, View<const double> data, Index rows, const double* levels, double rate, Matrix ridge)
        : link_(link),
          n_(ridge.columns()),
          rate_(rate),
          ridge_(std::move(ridge)),
          single_(link, data, n_, n_ + (link == Link::kLogSumExp), rows, levels),
          double_(link, data, n_, n_ + (link == Link::kLogSumExp), rows, levels) {}

    Index variables() const { return n_; }

    // ∇f + ∇²f·direction, one point a row. `directions` may be empty.
    Matrix forces(const Matrix& points, const Matrix& directions, bool single_precision) const {
        const Index count = points.rows();
        Matrix arguments(count + directions.rows(), n_);
        arguments.set_rows(0, points);
        arguments.set_rows(count, directions);
        if (rate_ != 1) arguments.scale(rate_);
        const Matrix sums =
            single_precision ? single_.sum_slopes(arguments, count) : double_.sum_slopes(arguments, count);
        Matrix result(count, n_);
        for (Index i = 0; i < count; ++i) {
            const double normaliser = link_ == Link::kLogSumExp ? 1 / (1 + sums[i][n_]) : 1;
            for (Index j = 0; j < n_; ++j) result[i][j] = normaliser * sums[i][j] + ridge_[0][j] * points[i][j];
            if (directions.empty()) continue;
            const double* tangent = sums[count + i];
            const double mean = link_ == Link::kLogSumExp ? normaliser * tangent[n_] : 0;
            for (Index j = 0; j < n_; ++j) {
                result[i][j] += normaliser * (tangent[j] - mean * sums[i][j]) + ridge_[0][j] * directions[i][j];
            }
        }
        return result;
    }

    Matrix hessian(Matrix point, bool single_precision) const {
        point.scale(rate_);
        Matrix sums = single_precision ? single_.sum_curvatures(point) : double_.sum_curvatures(point);
        if (link_ == Link::kLogSumExp) {  // the covariance of the rows
            sums.scale(1 / sums[n_][n_]);
            for (Index i = 0; i < n_; ++i) add_multiple(sums[i], -sums[n_][i], sums[n_], n_);
        }
        Matrix result(n_, n_);
        for (Index i = 0; i < n_; ++i) {
            for (Index j = 0; j <= i; ++j) result[i][j] = result[j][i] = rate_ * sums[i][j];
            result[i][i] += ridge_[0][i];
        }
        return result;
    }

  private:
    Link link_;
    Index n_;
    double rate_;
    Matrix ridge_;
    DataBlocks<float> single_;
    DataBlocks<double> double_;
};

}  // namespace kernel
