// The Python module. It is built once for each instruction set, and nsa_ode/kernel.py picks one as it runs.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <atomic>
#include <chrono>
#include <stdexcept>

#include "stepper.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace kernel {
namespace {

// nanobind copies an argument that is strided, or of another type.
using Input = nb::ndarray<const double, nb::c_contig, nb::device::cpu>;
using Output = nb::ndarray<nb::numpy, double>;

constexpr Index kMaxNodes = 48;

void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

Index size_of(const Input& array) { return static_cast<Index>(array.size()); }

Matrix matrix_of(const Input& array, Index rows, Index columns) {
    require(size_of(array) == rows * columns, "An array has the wrong size for the kernel.");
    return {rows, columns, View<const double>{array.data(), columns}};
}

Matrix matrix_of(nb::handle array, Index rows, Index columns) {
    return matrix_of(nb::cast<Input>(array), rows, columns);
}

Output empty_array(std::initializer_list<Index> shape) {
    const std::vector<std::size_t> sizes(shape.begin(), shape.end());
    std::size_t count = 1;
    for (const std::size_t size : sizes) count *= size;
    auto* data = new double[count];
    const nb::capsule owner(data, [](void* owned) noexcept { delete[] static_cast<double*>(owned); });
    return {data, sizes.size(), sizes.data(), owner};
}

Output array_of(const double* values, Index count) {
    Output array = empty_array({count});
    std::copy_n(values, count, array.data());
    return array;
}

Output array_of(const Matrix& matrix) {
    Output array = empty_array({matrix.rows(), matrix.columns()});
    for (Index i = 0; i < matrix.rows(); ++i)
        std::copy_n(matrix[i], matrix.columns(), array.data() + i * matrix.columns());
    return array;
}

// Calls the methods of a `CompiledStepper`.
class PythonHost final : public Host {
  public:
    PythonHost(nb::handle stepper, const ReducedSystem& system)
        : stepper_(stepper), variables_(system.start.state.rows()), n_(system.start.state.columns()) {}

    const Rule& rule(Index count) override {
        static std::atomic<const Rule*> rules[2 * kMaxNodes + 1];  // kept for the life of the process
        if (!rules[count]) {
            const nb::gil_scoped_acquire gil;
            const nb::object found = stepper_.attr("rule")(count);
            const auto part = [&](const char* name, Index rows, Index columns) {
                return matrix_of(nb::object(found.attr(name)), rows, columns);
            };
            Rule made{part("points", 1, count + 1),
                      part("integral", count, count),
                      part("extrapolation", 1, count),
                      part("legendre", count + 1, count + 1),
                      part("derivative", count + 1, count + 1),
                      part("barycentric", 1, count + 1)};
            if (!rules[count]) rules[count] = new Rule(std::move(made));
        }
        return *rules[count];
    }

    void check_interrupt() override {
        if (Clock::now() - last_check_ < std::chrono::milliseconds(50)) return;
        const nb::gil_scoped_acquire gil;
        if (PyErr_CheckSignals() != 0) throw nb::python_error();
        last_check_ = Clock::now();
    }

    std::optional<Matrix> coefficients(const std::vector<double>& times) override {
        const nb::gil_scoped_acquire gil;
        const auto count = static_cast<Index>(times.size());
        const nb::object found = stepper_.attr("coefficients")(array_of(times.data(), count));
        if (found.is_none()) return std::nullopt;
        return matrix_of(found, count, (variables_ + 2) * (variables_ + 1));
    }

    double growth_rate(double t, double curvature) override {
        const nb::gil_scoped_acquire gil;
        return nb::cast<double>(stepper_.attr("growth_rate")(t, curvature));
    }

    std::optional<Matrix> slope_after(double t, const Matrix& y) override {
        const nb::gil_scoped_acquire gil;
        const nb::object found = stepper_.attr("slope_after")(t, array_of(y[0], y.columns()));
        if (found.is_none()) return std::nullopt;
        return matrix_of(found, 1, y.columns());
    }

    bool has_small_defect(const Window& window, const Matrix& states, double allowed) override {
        const nb::gil_scoped_acquire gil;
        return nb::cast<bool>(stepper_.attr("has_small_defect")(python_window(window), array_of(states), allowed));
    }

    std::optional<double> early_event(const Window& window, const Matrix& states) override {
        const nb::gil_scoped_acquire gil;
        const nb::object found = stepper_.attr("early_event")(python_window(window), array_of(states));
        if (found.is_none()) return std::nullopt;
        return nb::cast<double>(found);
    }

    bool ends_on_event(const Window& window, const Matrix& states) override {
        const nb::gil_scoped_acquire gil;
        return nb::cast<bool>(stepper_.attr("ends_on_event")(python_window(window), array_of(states)));
    }

    Matrix forces(const Matrix& points, const Matrix& directions) override {
        const nb::gil_scoped_acquire gil;
        const nb::object along = directions.empty() ? nb::none() : nb::cast(array_of(directions));
        return matrix_of(stepper_.attr("forces")(array_of(points), along), points.rows(), n_);
    }

    Matrix hessian(const Matrix& point) override {
        const nb::gil_scoped_acquire gil;
        return matrix_of(stepper_.attr("hessian")(array_of(point[0], n_)), n_, n_);
    }

    Eigenbasis eigenbasis(const Matrix& matrix) override {
        const nb::gil_scoped_acquire gil;
        const nb::object found = stepper_.attr("eigenbasis")(array_of(matrix));
        return {matrix_of(nb::object(found[0]), 1, n_), transposed(matrix_of(nb::object(found[1]), n_, n_))};
    }

  private:
    using Clock = std::chrono::steady_clock;

    nb::object python_window(const Window& window) const {
        return stepper_.attr("window")(window.start, window.end, window.count());
    }

    nb::handle stepper_;
    Index variables_, n_;
    Clock::time_point last_check_ = Clock::now();
};

// A loss, with the array that it may read in place.
struct OwnedLoss {
    Input data;
    DenseLoss loss;
};

OwnedLoss make_loss(Link link, const Input& data, const Input& levels, double rate, const Input& ridge) {
    const Index n = size_of(ridge), rows = size_of(levels);
    require(n > 0 && rows > 0, "The data are empty.");
    require(size_of(data) == (n + (link == Link::kLogSumExp)) * rows, "The data do not fit their levels and ridge.");
    return {data, DenseLoss(link, {data.data(), rows}, rows, levels.data(), rate, matrix_of(ridge, 1, n))};
}

// At a point, or at each row of a batch. None if a score is out of range.
nb::object gradient(const OwnedLoss& owned, const Input& x) {
    constexpr Index kBatch = 4 * kTileRows;
    const Index n = owned.loss.variables(), count = size_of(x) / n;
    require(x.ndim() > 0 && static_cast<Index>(x.shape(x.ndim() - 1)) == n,
            "A point has the wrong size for this loss.");
    Output result = x.ndim() == 1 ? empty_array({n}) : empty_array({count, n});
    bool is_finite = true;
    {
        std::optional<nb::gil_scoped_release> released;
        if (count > 1) released.emplace();
        for (Index first = 0; first < count; first += kBatch) {
            const Matrix points(std::min(kBatch, count - first), n, View<const double>{x.data() + first * n, n});
            const Matrix forces = owned.loss.forces(points, {}, false);
            is_finite = is_finite && std::isfinite(forces.norm());
            for (Index i = 0; i < forces.rows(); ++i) std::copy_n(forces[i], n, result.data() + (first + i) * n);
        }
    }
    return is_finite ? nb::cast(result) : nb::none();
}

Objective make_objective(const OwnedLoss* owned, double L, bool is_convex, bool is_quadratic, double gradient_cost,
                         double iteration_overhead, double hessian_cost) {
    return {
        owned ? &owned->loss : nullptr, L, is_convex, is_quadratic, gradient_cost, iteration_overhead, hessian_cost};
}

Stepper make_stepper(const Objective& objective, double t, const Input& y, const Input& slope, const Input& force,
                     double end, double first_length, double max_step, const Input& stops, Index max_nodes,
                     nb::handle tolerance, const Input& squared_weights, bool checks_defect, bool switches) {
    const Index size = size_of(y), n = size_of(force);
    require(n > 0 && size >= n && (!objective.loss || objective.loss->variables() == n), "The state does not fit f.");
    require(max_nodes >= 6 && max_nodes <= kMaxNodes && max_nodes % 2 == 0, "max_nodes must be even, from 6 to 48.");
    const Matrix state = matrix_of(y, size / n, n);
    Matrix weights = matrix_of(nb::object(tolerance.attr("weights")), size / n, n);
    for (Index v = 0; v < weights.rows(); ++v) {
        for (Index j = 0; j < n; ++j) weights[v][j] *= weights[v][j];
    }
    const auto number = [&](const char* name) { return nb::cast<double>(tolerance.attr(name)); };
    return {{objective, {state, matrix_of(force, 1, n), state.row(0)}, weights, FrozenHessian(state.row(0)), {}},
            t,
            matrix_of(y, 1, size),
            matrix_of(slope, 1, size),
            first_length,
            {number("rtol"), number("atol"), matrix_of(nb::object(tolerance.attr("anchor")), 1, size), number("reach"),
             number("eased_below"), number("max_easing"), number("arrival")},
            {end, max_step, std::vector<double>(stops.data(), stops.data() + stops.size()), max_nodes,
             matrix_of(squared_weights, 1, size), checks_defect, switches}};
}

void tabulate(Stepper& stepper, nb::handle owner, double earliest, double end) {
    PythonHost host(owner, stepper.system);
    stepper.coefficients.fill(host, earliest, end);
}

Path run(Stepper& stepper, nb::handle owner, double until, Index max_attempts) {
    PythonHost host(owner, stepper.system);
    const nb::gil_scoped_release released;
    return stepper.run(host, until, max_attempts);
}

void require_within(const Path& path, const Input& times) {
    require(!path.windows.empty() && std::is_sorted(times.data(), times.data() + times.size()) &&
                (times.size() == 0 || times.data()[times.size() - 1] <= path.windows.back()->window.end),
            "The times must increase, and lie within the path.");
}

Output sample(const Path& path, const Input& times) {
    require_within(path, times);
    const Index size = path.windows[0]->states.columns();
    Output states = empty_array({size_of(times), size});
    path.sample(times.data(), size_of(times), {states.data(), size});
    return states;
}

// The times, states, forces and coefficients at the windows' ends.
nb::tuple ends(const Path& path) {
    require(!path.windows.empty(), "The path is empty.");
    const auto count = static_cast<Index>(path.windows.size());
    const auto last_rows = [&](Matrix SolvedWindow::* part) {
        Matrix rows(count, (*path.windows[0].*part).columns());
        for (Index i = 0; i < count; ++i) rows.set_rows(i, (*path.windows[i].*part).last_row());
        return array_of(rows);
    };
    Output times = empty_array({count});
    for (Index i = 0; i < count; ++i) times.data()[i] = path.windows[i]->window.end;
    return nb::make_tuple(times, last_rows(&SolvedWindow::states), last_rows(&SolvedWindow::forces),
                          last_rows(&SolvedWindow::coefficients));
}

// x at the path's start, and at the end of each window.
Output boundaries(const Path& path) {
    require(!path.windows.empty(), "The path is empty.");
    const Index count = static_cast<Index>(path.windows.size()), n = path.windows[0]->forces.columns();
    Output x = empty_array({count + 1, n});
    std::copy_n(path.windows[0]->states[0], n, x.data());
    for (Index i = 0; i < count; ++i) {
        const Matrix& states = path.windows[i]->states;
        std::copy_n(states[states.rows() - 1], n, x.data() + (i + 1) * n);
    }
    return x;
}

// The gaps and the gradients at the times, from the `exact` gaps at the path's boundaries.
nb::tuple interpolate(const Stepper& stepper, nb::handle owner, const Path& path, const Input& times,
                      const Input& exact) {
    require_within(path, times);
    require(exact.size() == path.windows.size() + 1, "There must be one exact gap for each boundary.");
    const Index count = size_of(times), n = path.windows[0]->forces.columns();
    Output gaps = empty_array({count}), gradients = empty_array({count, n});
    PythonHost host(owner, stepper.system);
    path.for_each_window(times.data(), count, [&](std::size_t index, const double* first, const double* last) {
        const Index row = first - times.data();
        interpolate_objective(host, stepper.system.objective, *path.windows[index], exact.data()[index],
                              exact.data()[index + 1], first, last, gaps.data() + row, {gradients.data() + row * n, n});
    });
    return nb::make_tuple(gaps, gradients);
}

// The instruction sets that this processor has, beyond the baseline, with the fastest first.
nb::list instruction_sets() {
    nb::list names;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
        names.append("avx512");
    }
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) names.append("avx2");
#endif
    return names;
}

void define(nb::module_& module) {
    nb::set_leak_warnings(false);  // the command line freezes the collector at exit, so objects outlive the interpreter
    module.def("instruction_sets", instruction_sets);
    nb::enum_<Link>(module, "Link").value("LOGISTIC", Link::kLogistic).value("LOG_SUM_EXP", Link::kLogSumExp);
    nb::enum_<Status>(module, "Status")
        .value("RUNNING", Status::kRunning)
        .value("EVENT", Status::kEvent)
        .value("ARRIVED", Status::kArrived)
        .value("FAILED", Status::kFailed)
        .value("NOT_LINEAR", Status::kNotLinear);
    nb::class_<OwnedLoss>(module, "DenseLoss").def("gradient", gradient);
    module.def("dense_loss", make_loss, "link"_a, "data"_a, "levels"_a, "rate"_a, "ridge"_a);
    nb::class_<Objective>(module, "Objective");
    module.def("objective", make_objective, "loss"_a.none(), "L"_a, "is_convex"_a, "is_quadratic"_a, "gradient_cost"_a,
               "iteration_overhead"_a, "hessian_cost"_a, nb::keep_alive<0, 1>());
    nb::class_<Path>(module, "Path")
        .def("__len__", [](const Path& path) { return path.windows.size(); })
        .def("sample", sample)
        .def("ends", ends)
        .def("boundaries", boundaries);
    nb::class_<Stepper>(module, "Stepper")
        .def_ro("status", &Stepper::status)
        .def_ro("attempts", &Stepper::attempts)
        .def_ro("evaluations", &Stepper::evaluations)
        .def("inherit_step_size", [](Stepper& stepper, const Stepper& other) { stepper.controller = other.controller; })
        .def("tabulate", tabulate)
        .def("run", run)
        .def("interpolate", interpolate);
    module.def("stepper", make_stepper, "objective"_a, "t"_a, "y"_a, "slope"_a, "force"_a, "end"_a, "first_length"_a,
               "max_step"_a, "stops"_a, "max_nodes"_a, "tolerance"_a, "squared_weights"_a, "checks_defect"_a,
               "switches"_a, nb::keep_alive<0, 1>());
}

}  // namespace
}  // namespace kernel

#define DEFINE_MODULE(name) \
    NB_MODULE(name, module) { kernel::define(module); }
DEFINE_MODULE(KERNEL_MODULE)
