// SIMD vectors, matrices whose rows are padded to whole vectors, and register-blocked products of them.
//
// The vectors are the extension of GCC and Clang. Their width follows the instruction set that this file is compiled
// for.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

namespace kernel {

using Index = std::ptrdiff_t;

constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kTiny = 1e-300;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kTileColumns = 4;  // a tile of sums takes 24 of the 32 registers
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kTileColumns = 2;  // and here 12 of the 16
#else
constexpr int kVectorBytes = 16, kTileColumns = 2;
#endif
constexpr int kTileRows = 6;

template <class T, int Bytes>
struct VectorOf {
    typedef T Type __attribute__((vector_size(Bytes)));
};

template <class T, int Bytes = kVectorBytes>
using Vector = typename VectorOf<T, Bytes>::Type;

template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);

template <class T>
constexpr Index padded(Index count) {
    return (count + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
}

template <class T>
Vector<T> load(const T* from) {
    Vector<T> vector;
    std::memcpy(&vector, from, sizeof vector);
    return vector;
}

template <class T>
void store(T* to, Vector<T> vector) {
    std::memcpy(to, &vector, sizeof vector);
}

template <class T>
Vector<T> broadcast(T value) {
    return value - Vector<T>{};
}

template <class T, int Bytes = kVectorBytes>
T sum_of_lanes(Vector<T, Bytes> vector) {
    if constexpr (Bytes == 2 * sizeof(T)) {
        return vector[0] + vector[1];
    } else {
        Vector<T, Bytes / 2> halves[2];
        std::memcpy(halves, &vector, Bytes);
        return sum_of_lanes<T, Bytes / 2>(halves[0] + halves[1]);
    }
}

// The sums of adjacent lanes: those of a, followed by those of b.
template <class T, std::size_t... Lane>
Vector<T> sum_of_pairs(Vector<T> a, Vector<T> b, std::index_sequence<Lane...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (2 * Lane)...) + __builtin_shufflevector(a, b, (2 * Lane + 1)...);
#else
    using Lanes = decltype(a < b);
    return __builtin_shuffle(a, b, Lanes{(2 * Lane)...}) + __builtin_shuffle(a, b, Lanes{(2 * Lane + 1)...});
#endif
}

// Lane i holds the sum of the lanes of vector First + i. This takes a quarter of the work of summing each by itself.
template <class T, int First, int Span, int Count>
[[gnu::always_inline]] inline Vector<T> sums_of_lanes(const Vector<T> (&vectors)[Count]) {
    if constexpr (First >= Count) {
        return Vector<T>{};
    } else if constexpr (Span == 1) {
        return vectors[First];
    } else {
        return sum_of_pairs<T>(sums_of_lanes<T, First, Span / 2>(vectors),
                               sums_of_lanes<T, First + Span / 2, Span / 2>(vectors),
                               std::make_index_sequence<kLanes<T>>());
    }
}

template <class T, int First = 0, int Count>
[[gnu::always_inline]] inline void store_sums_of_lanes(T* to, const Vector<T> (&vectors)[Count]) {
    store(to + First, sums_of_lanes<T, First, kLanes<T>>(vectors));
    if constexpr (First + kLanes<T> < Count) store_sums_of_lanes<T, First + kLanes<T>>(to, vectors);
}

// `dot` and `add_multiple` take rows that are padded with zeros.
inline double dot(const double* x, const double* y, Index count) {
    Vector<double> sum{};
    for (Index j = 0; j < count; j += kLanes<double>) sum += load(x + j) * load(y + j);
    return sum_of_lanes<double>(sum);
}

inline void add_multiple(double* y, double factor, const double* x, Index count) {
    for (Index j = 0; j < count; j += kLanes<double>) store(y + j, load(y + j) + factor * load(x + j));
}

// Aligns by hand, since the aligned `operator new` is several times slower than the plain one.
template <class T>
struct AlignedAllocator {
    using value_type = T;

    AlignedAllocator() = default;
    template <class Other>
    AlignedAllocator(const AlignedAllocator<Other>&) {}

    T* allocate(std::size_t count) {
        auto* block = static_cast<unsigned char*>(::operator new(count * sizeof(T) + kVectorBytes));
        const auto offset = kVectorBytes - reinterpret_cast<std::size_t>(block) % kVectorBytes;
        block[offset - 1] = static_cast<unsigned char>(offset);
        return reinterpret_cast<T*>(block + offset);
    }

    void deallocate(T* data, std::size_t) {
        auto* bytes = reinterpret_cast<unsigned char*>(data);
        ::operator delete(bytes - bytes[-1]);
    }

    bool operator==(const AlignedAllocator&) const { return true; }
    bool operator!=(const AlignedAllocator&) const { return false; }
};

// Rows that lie `stride` apart in memory that something else owns.
template <class T>
struct View {
    T* data;
    Index stride;

    T* operator[](Index row) const { return data + row * stride; }
    View from(Index row, Index column) const { return {data + row * stride + column, stride}; }
    operator View<const T>() const { return {data, stride}; }
};

// A row-major matrix, which starts as zeros. A vector is a matrix of one row.
template <class T>
class MatrixOf {
  public:
    MatrixOf() = default;
    MatrixOf(Index rows, Index columns)
        : rows_(rows), columns_(columns), stride_(padded<T>(columns)), entries_(rows * stride_) {}

    template <class Source>
    MatrixOf(Index rows, Index columns, View<Source> source) : MatrixOf(rows, columns) {
        for (Index i = 0; i < rows; ++i) std::copy_n(source[i], columns, (*this)[i]);
    }

    Index rows() const { return rows_; }
    Index columns() const { return columns_; }
    bool empty() const { return entries_.empty(); }

    T* operator[](Index row) { return entries_.data() + row * stride_; }
    const T* operator[](Index row) const { return entries_.data() + row * stride_; }
    View<T> view() { return {entries_.data(), stride_}; }
    View<const T> view() const { return {entries_.data(), stride_}; }

    MatrixOf block(Index row, Index rows, Index columns) const { return {rows, columns, view().from(row, 0)}; }
    MatrixOf row(Index i) const { return block(i, 1, columns_); }
    MatrixOf last_row() const { return row(rows_ - 1); }

    void set_rows(Index first, const MatrixOf& other) {
        std::copy(other.entries_.begin(), other.entries_.end(), (*this)[first]);
    }

    // Adds a multiple of the first rows of `other`, which is as wide.
    void add(double factor, const MatrixOf& other) { add_multiple((*this)[0], factor, other[0], rows_ * stride_); }

    void add_to_each_row(double factor, const double* row) {
        for (Index i = 0; i < rows_; ++i) add_multiple((*this)[i], factor, row, columns_);
    }

    void scale(double factor) {
        for (T& entry : entries_) entry *= factor;
    }

    double norm() const { return std::sqrt(dot((*this)[0], (*this)[0], rows_ * stride_)); }

  private:
    Index rows_ = 0, columns_ = 0, stride_ = 0;
    std::vector<T, AlignedAllocator<T>> entries_;
};

using Matrix = MatrixOf<double>;

inline Matrix transposed(const Matrix& matrix) {
    Matrix result(matrix.columns(), matrix.rows());
    for (Index i = 0; i < matrix.rows(); ++i) {
        for (Index j = 0; j < matrix.columns(); ++j) result[j][i] = matrix[i][j];
    }
    return result;
}

// Each row less the last, so that a product with it loses no digits to what the rows have in common.
inline Matrix less_last_row(const Matrix& matrix) {
    Matrix result = matrix;
    result.add_to_each_row(-1, matrix[matrix.rows() - 1]);
    return result;
}

// √(Σ weight·x²).
inline double weighted_norm(const double* x, const double* squared_weights, Index count) {
    Vector<double> sum{};
    for (Index j = 0; j < count; j += kLanes<double>) sum += load(squared_weights + j) * (load(x + j) * load(x + j));
    return std::sqrt(sum_of_lanes<double>(sum));
}

// Covers a grid with tiles, and calls `tile(height, width, row, column)` with each one's size as constants.
template <int Width = kTileColumns, class Tile>
void for_each_tile(Index rows, Index columns, const Tile& tile, Index column = 0) {
    constexpr std::integral_constant<int, Width> width;
    for (; column + Width <= columns; column += Width) {
        Index row = 0;
        for (; row + kTileRows <= rows; row += kTileRows) {
            tile(std::integral_constant<int, kTileRows>(), width, row, column);
        }
        for (; row + 2 <= rows; row += 2) tile(std::integral_constant<int, 2>(), width, row, column);
        if (row < rows) tile(std::integral_constant<int, 1>(), width, row, column);
    }
    if constexpr (Width > 1) for_each_tile<Width / 2>(rows, columns, tile, column);
}

template <int Height, int Width, class T>
void multiply_tile(View<const T> a, View<const T> b, View<T> c, Index inner) {
    Vector<T> sums[Height][Width] = {};
    for (Index k = 0; k < inner; ++k) {
        for (int i = 0; i < Height; ++i) {
            for (int j = 0; j < Width; ++j) sums[i][j] += a[i][k] * load(b[k] + j * kLanes<T>);
        }
    }
#pragma GCC unroll 8
    for (int i = 0; i < Height; ++i) {
#pragma GCC unroll 8
        for (int j = 0; j < Width; ++j) store(c[i] + j * kLanes<T>, sums[i][j]);
    }
}

// C = A·B, where the rows of B and C are padded.
template <class T>
void multiply(View<const T> a, View<const T> b, View<T> c, Index rows, Index inner, Index columns) {
    for_each_tile(rows, padded<T>(columns) / kLanes<T>, [&](auto height, auto width, Index i, Index vector) {
        const Index j = vector * kLanes<T>;
        multiply_tile<height(), width(), T>(a.from(i, 0), b.from(0, j), c.from(i, j), inner);
    });
}

template <int Height, int Width, class T>
void add_dot_tile(View<const T> a, View<const T> b, View<double> c, Index inner) {
    Vector<T> sums[Height * Width] = {};
    for (Index k = 0; k < inner; k += kLanes<T>) {
        for (int i = 0; i < Height; ++i) {
            for (int j = 0; j < Width; ++j) sums[i * Width + j] += load(a[i] + k) * load(b[j] + k);
        }
    }
    T totals[padded<T>(Height * Width)];
    store_sums_of_lanes<T>(totals, sums);
    for (int i = 0; i < Height; ++i) {
        for (int j = 0; j < Width; ++j) c[i][j] += totals[i * Width + j];
    }
}

// C += A·Bᵀ, where the rows of A and B are padded.
template <class T>
void add_dot_products(View<const T> a, View<const T> b, View<double> c, Index rows, Index inner, Index columns) {
    for_each_tile(rows, columns, [&](auto height, auto width, Index i, Index j) {
        add_dot_tile<height(), width(), T>(a.from(i, 0), b.from(j, 0), c.from(i, j), inner);
    });
}

// A times the first rows of B.
inline Matrix operator*(const Matrix& a, const Matrix& b) {
    Matrix c(a.rows(), b.columns());
    multiply<double>(a.view(), b.view(), c.view(), a.rows(), a.columns(), b.columns());
    return c;
}

}  // namespace kernel
