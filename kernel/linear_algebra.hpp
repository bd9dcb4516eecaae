// Factorisations of small matrices (Golub and Van Loan, Matrix Computations). LAPACK is not used for them, since the
// only copy at hand is behind the GIL, or behind an import of SciPy that takes longer than most solves.
#pragma once

#include "matrix.hpp"

namespace kernel {

// Overwrites B with A⁻¹·B, by Gaussian elimination with partial pivoting. Zeros are skipped, so a block triangular A
// costs little more than its diagonal blocks. A singular one leaves entries that are not finite.
inline void solve_in_place(Matrix a, Matrix& b) {
    const Index size = a.rows();
    for (Index k = 0; k < size; ++k) {
        Index pivot = k;
        for (Index i = k + 1; i < size; ++i) {
            if (std::abs(a[i][k]) > std::abs(a[pivot][k])) pivot = i;
        }
        if (pivot != k) {
            std::swap_ranges(a[k], a[k] + size, a[pivot]);
            std::swap_ranges(b[k], b[k] + b.columns(), b[pivot]);
        }
        const Index first = (k + 1) / kLanes<double> * kLanes<double>;
        const double reciprocal = 1 / a[k][k];
        for (Index i = k + 1; i < size; ++i) {
            if (a[i][k] == 0) continue;
            const double factor = -a[i][k] * reciprocal;
            add_multiple(a[i] + first, factor, a[k] + first, size - first);
            add_multiple(b[i], factor, b[k], b.columns());
        }
    }
    for (Index k = size - 1; k >= 0; --k) {
        const double reciprocal = 1 / a[k][k];
        for (Index j = 0; j < b.columns(); j += kLanes<double>) store(b[k] + j, reciprocal * load(b[k] + j));
        for (Index i = 0; i < k; ++i) {
            if (a[i][k] != 0) add_multiple(b[i], -a[i][k], b[k], b.columns());
        }
    }
}

// (I − λK)⁻¹ for many λ, as LU factors with one λ in each lane. The lanes cannot pivot apart, so none does. The
// factors only precondition Newton's method, which can spare the digits that a small pivot costs.
class Resolvents {
  public:
    void factor(const Matrix& eigenvalues, const Matrix& K) {
        size_ = K.rows();
        factors_.resize(padded<double>(eigenvalues.columns()) * size_ * size_);
        for (Index mode = 0; mode < eigenvalues.columns(); mode += kLanes<double>) {
            const Lanes lambda = load(eigenvalues[0] + mode);
            for (Index i = 0; i < size_; ++i) {
                for (Index j = 0; j < size_; ++j) store(entry(mode, i, j), (i == j ? 1.0 : 0.0) - lambda * K[i][j]);
            }
            for (Index k = 0; k < size_; k += 2) eliminate_two_columns(mode, k);
        }
    }

    // Column j of `values` becomes (I − λⱼK)⁻¹ times it.
    void apply(Matrix& values) {
        for (Index mode = 0; mode < values.columns(); mode += kLanes<double>) {
            const View<double> x = values.view().from(0, mode);
            for (Index i = 1; i < size_; ++i) {
                Lanes sum = load(x[i]);
                for (Index k = 0; k < i; ++k) sum -= load(entry(mode, i, k)) * load(x[k]);
                store(x[i], sum);
            }
            for (Index i = size_ - 1; i >= 0; --i) {
                Lanes sum = load(x[i]);
                for (Index k = size_ - 1; k > i; --k) sum -= load(entry(mode, i, k)) * load(x[k]);
                store(x[i], sum * load(entry(mode, i, i)));
            }
        }
    }

  private:
    using Lanes = Vector<double>;

    double* entry(Index mode, Index i, Index j) {
        return factors_.data() + mode * size_ * size_ + (i * size_ + j) * kLanes<double>;
    }

    // Two at once halve the passes over memory; the number of nodes is even. The diagonal holds the pivots'
    // reciprocals.
    void eliminate_two_columns(Index mode, Index k) {
        constexpr Index next = kLanes<double>;
        const Index length = (size_ - k) * next;
        double *first = entry(mode, k, k), *second = entry(mode, k + 1, k);
        store(first, 1 / load(first));
        const Lanes factor = load(second) * load(first);
        store(second, factor);
        for (Index j = next; j < length; j += next) store(second + j, load(second + j) - factor * load(first + j));
        store(second + next, 1 / load(second + next));
        for (Index i = k + 2, size = size_; i < size; ++i) {
            double* row = first + (i - k) * size * next;
            const Lanes of_first = load(row) * load(first);
            const Lanes of_second = (load(row + next) - of_first * load(first + next)) * load(second + next);
            store(row, of_first);
            store(row + next, of_second);
            for (Index j = 2 * next; j < length; j += next) {
                store(row + j, load(row + j) - of_first * load(first + j) - of_second * load(second + j));
            }
        }
    }

    Index size_ = 0;
    std::vector<double, AlignedAllocator<double>> factors_;
};

struct Eigenbasis {
    Matrix values;
    Matrix vectors;  // one a row
};

// Makes a symmetric A tridiagonal by Householder reflections. Returns Q, for which the new A is Q·A·Qᵀ.
inline Matrix tridiagonalise(Matrix& a) {
    const Index n = a.rows();
    Matrix q(n, n);
    for (Index i = 0; i < n; ++i) q[i][i] = 1;
    for (Index k = 0; k + 2 < n; ++k) {
        Matrix v = a.row(k);
        std::fill_n(v[0], k + 1, 0.0);
        const double length = std::copysign(v.norm(), v[0][k + 1]);
        if (std::abs(length) < kEps * kEps) continue;
        v[0][k + 1] += length;
        v.scale(1 / std::sqrt(length * v[0][k + 1]));  // the reflection is I − v·vᵀ
        Matrix w = v * a;
        w.add(-dot(w[0], v[0], n) / 2, v);
        const Matrix along = v * q;
        for (Index i = k; i < n; ++i) {
            add_multiple(a[i], -v[0][i], w[0], n);
            add_multiple(a[i], -w[0][i], v[0], n);
            add_multiple(q[i], -v[0][i], along[0], n);
        }
    }
    return q;
}

// One implicit QR step with Wilkinson's shift, on rows `first` to `last` of a tridiagonal matrix.
inline void qr_step(double* diagonal, double* beside, Index first, Index last, Matrix& vectors) {
    const double half = (diagonal[last - 1] - diagonal[last]) / 2, square = beside[last - 1] * beside[last - 1];
    const double shift = diagonal[last] - square / (half + std::copysign(std::sqrt(half * half + square), half));
    double x = diagonal[first] - shift, bulge = beside[first];
    for (Index k = first; k < last; ++k) {
        const double radius = std::sqrt(x * x + bulge * bulge);
        if (radius == 0) return;
        const double c = x / radius, s = bulge / radius;
        if (k > first) beside[k - 1] = radius;
        const double mixed = s * (diagonal[k + 1] - diagonal[k]) + 2 * c * beside[k];
        diagonal[k] += s * mixed;
        diagonal[k + 1] -= s * mixed;
        x = beside[k] = c * mixed - beside[k];
        if (k + 1 < last) {
            bulge = s * beside[k + 1];
            beside[k + 1] *= c;
        }
        double *upper = vectors[k], *lower = vectors[k + 1];
        for (Index j = 0, n = vectors.columns(); j < n; j += kLanes<double>) {
            const Vector<double> u = load(upper + j), v = load(lower + j);
            store(upper + j, c * u + s * v);
            store(lower + j, c * v - s * u);
        }
    }
}

// The symmetric QR algorithm. An entry below `rtol` times the norm of A counts as zero.
inline Eigenbasis symmetric_eigenbasis(Matrix a, double rtol) {
    constexpr Index kMaxStepsEach = 30;  // two are usual
    const Index n = a.rows();
    const double scale = a.norm() + kTiny;
    a.scale(1 / scale);
    Eigenbasis basis{Matrix(1, n), tridiagonalise(a)};
    std::vector<double> beside(n);
    for (Index i = 0; i < n; ++i) basis.values[0][i] = a[i][i];
    for (Index i = 0; i + 1 < n; ++i) beside[i] = a[i][i + 1];
    for (Index last = n - 1, steps = 0; last > 0 && steps < kMaxStepsEach * n;) {
        Index first = last;
        while (first > 0 && std::abs(beside[first - 1]) > rtol) --first;
        if (first == last) {
            --last;
        } else {
            qr_step(basis.values[0], beside.data(), first, last, basis.vectors);
            ++steps;
        }
    }
    basis.values.scale(scale);
    return basis;
}

}  // namespace kernel
