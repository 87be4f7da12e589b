/* The Python face of the kernel, and the only place that checks arguments: whatever passes
 * here cannot take the other files out of bounds. _native.pyi has the signatures. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdlib.h>
#include <string.h>

#include "delta.h"

enum { MOST_DEGREES = 1 << 17, MOST_ARRAYS = 8 };
typedef enum { REAL, COMPLEX, INTEGER } Kind;
typedef enum { READ, WRITE } Access;

static const InstructionSet *sets[4];
static int set_count;

/* The arrays that one call has borrowed. After a failure, further steps do nothing. */
typedef struct {
    Py_buffer buffers[MOST_ARRAYS];
    void *copies[MOST_ARRAYS];
    int count, failed;
} Call;

static int require(Call *call, int condition, const char *complaint)
{
    if (!condition && !call->failed) {
        PyErr_SetString(PyExc_ValueError, complaint);
        call->failed = 1;
    }
    return !call->failed;
}

static void require_memory(Call *call, int got)
{
    if (!got && !call->failed) {
        PyErr_NoMemory();
        call->failed = 1;
    }
}

static Array borrow(Call *call, PyObject *object, Kind kind, int axes, Access access)
{
    Array array = {0};
    Py_buffer *view = &call->buffers[call->count];
    if (call->failed || PyObject_GetBuffer(object, view, access == WRITE ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0) {
        call->failed = 1;
        return array;
    }
    call->copies[call->count++] = NULL;

    const char *format = view->format;
    int typed = kind == COMPLEX ? !strcmp(format, "Zd")
              : kind == REAL    ? !strcmp(format, "d")
                                : view->itemsize == 8 && (!strcmp(format, "l") || !strcmp(format, "q"));
    if (!require(call, typed && view->ndim == axes, "an array has the wrong type or number of axes"))
        return array;
    for (int axis = 0; axis < axes; axis++) {
        Index stride = view->shape[axis] > 1 && view->len ? view->strides[axis] : view->itemsize;
        require(call, axis < axes - 1 ? stride % view->itemsize == 0 : stride == view->itemsize,
                "an array is not contiguous along its last axis");
        array.shape[axis] = view->shape[axis];
        array.step[axis] = stride / view->itemsize;
    }
    require(call, (uintptr_t)view->buf % 8 == 0, "an array is not aligned");
    array.data = view->buf;

    /* Indices are copied, so that no output and no other thread can change them once checked. */
    if (kind == INTEGER && !call->failed) {
        array.data = call->copies[call->count - 1] = malloc(view->len + 1);
        require_memory(call, array.data != NULL);
        if (array.data)
            memcpy(array.data, view->buf, view->len);
    }
    return array;
}

static PyObject *finish(Call *call)
{
    while (call->count--) {
        PyBuffer_Release(&call->buffers[call->count]);
        free(call->copies[call->count]);
    }
    return call->failed ? NULL : Py_NewRef(Py_None);
}

#define BEGIN(call) Call call; call.count = call.failed = 0
#define RELEASING_GIL(call, statement) \
    if (!call.failed) { Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS }

static const InstructionSet *named_set(Call *call, const char *name)
{
    for (int i = 0; i < set_count; i++)
        if (!strcmp(name, sets[i]->name))
            return sets[i];
    require(call, 0, "this CPU cannot run that instruction set");
    return NULL;
}

static void drop_sums(PyObject *capsule) { sums_free(PyCapsule_GetPointer(capsule, "Sums")); }

static PyObject *py_plan_sums(PyObject *self, PyObject *args)
{
    Sums plan = {0};
    PyObject *plus_object, *minus_object;
    if (!PyArg_ParseTuple(args, "in(nn)(nn)nOO", &plan.spin2, &plan.all_degrees, &plan.first_degree, &plan.end_degree,
                          &plan.first_order, &plan.end_order, &plan.mode_count, &plus_object, &minus_object))
        return NULL;
    BEGIN(call);
    Array plus = borrow(&call, plus_object, INTEGER, 1, READ), minus = borrow(&call, minus_object, INTEGER, 1, READ);
    require(&call,
            0 <= plan.spin2 && plan.all_degrees <= MOST_DEGREES && 0 <= plan.first_degree &&
                plan.first_degree <= plan.end_degree && plan.end_degree <= plan.all_degrees && 0 <= plan.first_order &&
                plan.first_order <= plan.end_order && plan.end_order <= plan.all_degrees + 1 && 0 <= plan.mode_count &&
                plan.mode_count <= (Index)MOST_DEGREES * MOST_DEGREES,
            "the spin, degrees or orders are out of range");
    Index count = call.failed ? 0 : plan.end_degree - plan.first_degree;
    require(&call, plus.shape[0] == count && minus.shape[0] == count, "there must be one offset for each degree");
    for (Index i = 0; !call.failed && i < count; i++) {
        Index p = ((int64_t *)plus.data)[i], m = ((int64_t *)minus.data)[i];
        Index low = plan.first_order, high = plan.first_degree + i;
        high = high < plan.end_order ? high : plan.end_order - 1;
        require(&call,
                high < low || (p >= -low && p < plan.mode_count - high && m >= high && m < plan.mode_count + low),
                "an offset points outside the modes");
    }

    Sums *sums = call.failed ? NULL : malloc(sizeof plan);
    int ok = sums != NULL;
    if (ok) {
        *sums = plan;
        ok = (sums->plus = malloc((2 * count + 1) * sizeof(int64_t))) != NULL;
    }
    if (ok) {
        memcpy(sums->plus, plus.data, count * sizeof(int64_t));
        sums->minus = memcpy(sums->plus + count, minus.data, count * sizeof(int64_t));
        RELEASING_GIL(call, ok = delta_tabulate(sums));
    }
    require_memory(&call, ok);
    Py_XDECREF(finish(&call));
    PyObject *capsule = ok ? PyCapsule_New(sums, "Sums", drop_sums) : NULL;
    if (!capsule && sums)
        sums_free(sums);
    return capsule ? Py_BuildValue("Nd", capsule, sums->updates) : NULL;
}

static PyObject *py_run_sums(PyObject *self, PyObject *args)
{
    PyObject *capsule, *modes_object, *series_object, *spins_object;
    const char *name;
    int forward, ok = 1;
    if (!PyArg_ParseTuple(args, "OspOOO", &capsule, &name, &forward, &modes_object, &series_object, &spins_object))
        return NULL;
    const Sums *sums = PyCapsule_GetPointer(capsule, "Sums");
    if (!sums)
        return NULL;
    BEGIN(call);
    const InstructionSet *isa = named_set(&call, name);
    Array modes = borrow(&call, modes_object, COMPLEX, 2, forward ? WRITE : READ);
    Array series = borrow(&call, series_object, REAL, 3, forward ? READ : WRITE);
    Array spins = borrow(&call, spins_object, INTEGER, 1, READ);
    require(&call,
            modes.shape[1] == sums->mode_count && series.shape[0] == sums->end_order - sums->first_order &&
                series.shape[1] == modes.shape[0] && series.shape[2] == series_width(sums->all_degrees) &&
                spins.shape[0] == modes.shape[0],
            "the arrays do not fit the plan");
    RELEASING_GIL(call, ok = sums_run(sums, isa, forward, &modes, &series, spins.data));
    require_memory(&call, ok);
    return finish(&call);
}

static void check_series(Call *call, const Array *series, const Array *spectra, Index degrees, int spin2)
{
    require(call,
            0 < degrees && degrees <= MOST_DEGREES && spin2 > -2 * MOST_DEGREES && series->shape[0] % 2 == 0 &&
                series->shape[1] == series_width(degrees) && spectra->shape[0] >= series->shape[0] &&
                spectra->shape[1] >= 2 * degrees,
            "the series and the spectra do not fit");
}

static PyObject *py_spread(PyObject *self, PyObject *args)
{
    PyObject *series_object, *spectra_object, *orders_object;
    Index degrees;
    int spin2, eth;
    if (!PyArg_ParseTuple(args, "OOOnii", &series_object, &spectra_object, &orders_object, &degrees, &spin2, &eth))
        return NULL;
    BEGIN(call);
    Array series = borrow(&call, series_object, REAL, 2, READ),
          spectra = borrow(&call, spectra_object, COMPLEX, 2, WRITE);
    Array orders = borrow(&call, orders_object, INTEGER, 1, READ);
    check_series(&call, &series, &spectra, degrees, spin2);
    require(&call, orders.shape[0] == series.shape[0] && -1 <= eth && eth <= 1, "the orders or eth do not fit");
    RELEASING_GIL(call, spread(&series, &spectra, orders.data, degrees, spin2, eth));
    return finish(&call);
}

static PyObject *py_collect(PyObject *self, PyObject *args)
{
    PyObject *even_object, *odd_object, *shift_object, *series_object;
    Index degrees;
    int spin2;
    if (!PyArg_ParseTuple(args, "OOOOni", &even_object, &odd_object, &shift_object, &series_object, &degrees, &spin2))
        return NULL;
    BEGIN(call);
    Array even = borrow(&call, even_object, COMPLEX, 2, READ), odd = borrow(&call, odd_object, COMPLEX, 2, READ);
    Array shift = borrow(&call, shift_object, COMPLEX, 1, READ), series = borrow(&call, series_object, REAL, 2, WRITE);
    check_series(&call, &series, &even, degrees, spin2);
    require(&call, odd.shape[0] == even.shape[0] && odd.shape[1] == even.shape[1] && shift.shape[0] == even.shape[1],
            "the two spectra and the shift do not fit");
    RELEASING_GIL(call, collect(&even, &odd, shift.data, &series, degrees, spin2));
    return finish(&call);
}

static void check_circles(Call *call, const Array *circles, const Array *rings, const Array *by_ring, int spin2)
{
    require(call,
            spin2 > -2 * MOST_DEGREES && rings->shape[0] >= 2 && by_ring->shape[0] == rings->shape[0] &&
                rings->shape[1] % 4 == 0 && circles->shape[0] >= rings->shape[1] / 2 &&
                circles->shape[1] == 2 * (rings->shape[0] - 1),
            "the circles and the rings do not fit");
}

static PyObject *py_unpair(PyObject *self, PyObject *args)
{
    PyObject *circles_object, *rings_object, *phase_object;
    int spin2, eth;
    if (!PyArg_ParseTuple(args, "OOOii", &circles_object, &rings_object, &phase_object, &spin2, &eth))
        return NULL;
    BEGIN(call);
    Array circles = borrow(&call, circles_object, COMPLEX, 2, READ),
          rings = borrow(&call, rings_object, COMPLEX, 2, WRITE);
    Array phase = borrow(&call, phase_object, COMPLEX, 1, READ);
    check_circles(&call, &circles, &rings, &phase, spin2);
    RELEASING_GIL(call, unpair(&circles, &rings, phase.data, spin2, eth));
    return finish(&call);
}

static PyObject *py_pair(PyObject *self, PyObject *args)
{
    PyObject *o[5];
    int spin2;
    if (!PyArg_ParseTuple(args, "OOOOOi", o, o + 1, o + 2, o + 3, o + 4, &spin2))
        return NULL;
    BEGIN(call);
    Array rings = borrow(&call, o[0], COMPLEX, 2, READ);
    Array circles = borrow(&call, o[1], COMPLEX, 2, WRITE), weighted = borrow(&call, o[2], COMPLEX, 2, WRITE);
    Array phase = borrow(&call, o[3], COMPLEX, 1, READ), weights = borrow(&call, o[4], REAL, 1, READ);
    check_circles(&call, &circles, &rings, &phase, spin2);
    check_circles(&call, &weighted, &rings, &weights, spin2);
    RELEASING_GIL(call, pair(&rings, &circles, &weighted, phase.data, weights.data, spin2));
    return finish(&call);
}

static PyObject *gather_or_scatter(PyObject *args, int forward)
{
    PyObject *memory_object, *pieces_object, *spectra_object, *orders_object;
    int first_row, row_step, half;
    if (!PyArg_ParseTuple(args, "OOiiOOp", &memory_object, &pieces_object, &first_row, &row_step, &spectra_object,
                          &orders_object, &half))
        return NULL;
    BEGIN(call);
    Array memory = borrow(&call, memory_object, COMPLEX, 1, forward ? WRITE : READ);
    Array spectra = borrow(&call, spectra_object, COMPLEX, 2, forward ? READ : WRITE);
    Array pieces = borrow(&call, pieces_object, INTEGER, 1, READ),
          orders = borrow(&call, orders_object, INTEGER, 1, READ);
    Rings rings = {memory.data, pieces.data, pieces.shape[0] / 4, first_row, row_step, orders.shape[0]};
    const int64_t *kept = orders.data;

    require(&call, first_row >= 0 && 0 < row_step && row_step <= MOST_DEGREES && 0 < rings.rows &&
                       rings.rows <= spectra.shape[0] && rings.rows <= 8 * MOST_DEGREES,
            "the rows are out of range");
    for (Index r = 0; !call.failed && r < rings.rows; r++)
        require(&call, 0 < kept[r] && kept[r] <= (spectra.shape[1] + 1 - half) / 2,
                "the orders do not fit the spectra");
    for (Index i = 0; !call.failed && i < rings.piece_count; i++) {
        Piece p = rings.pieces[i];
        require(&call,
                0 <= p.first && p.first < p.end && p.end <= MOST_DEGREES && 0 <= p.width &&
                    p.width <= 4 * MOST_DEGREES && 0 <= p.base &&
                    p.base <=
                        memory.shape[0] - (first_row + (rings.rows - 1) * row_step) * p.width - 2 * (p.end - p.first),
                "a piece lies outside the memory");
    }
    RELEASING_GIL(call, forward ? scatter(&spectra, &rings, kept, half) : gather(&rings, &spectra, kept, half));
    return finish(&call);
}

static PyObject *py_gather(PyObject *self, PyObject *args) { return gather_or_scatter(args, 0); }
static PyObject *py_scatter(PyObject *self, PyObject *args) { return gather_or_scatter(args, 1); }

static PyObject *py_combine(PyObject *self, PyObject *args)
{
    PyObject *out_object, *o[2 * MOST_TERMS] = {0};
    const char *name;
    if (!PyArg_ParseTuple(args, "sOOO|OOOO", &name, &out_object, o, o + 1, o + 2, o + 3, o + 4, o + 5))
        return NULL;
    BEGIN(call);
    const InstructionSet *isa = named_set(&call, name);
    Array out = borrow(&call, out_object, COMPLEX, 2, WRITE), pairs[2 * MOST_TERMS];
    int count = 0;
    for (; count < 2 * MOST_TERMS && o[count]; count++) {
        Array *operand = &pairs[count];
        *operand = borrow(&call, o[count], COMPLEX, 2, READ);
        require(&call, operand->shape[1] == out.shape[1], "the rows differ in length");
        if (count % 2 == 0 && operand->shape[0] == 1)
            operand->step[0] = 0; /* one row of factors serves all */
        else
            out.shape[0] = smaller(out.shape[0], operand->shape[0]);
    }
    require(&call, count % 2 == 0, "factors and rows come in pairs");
    RELEASING_GIL(call, isa->combine(&out, pairs, count / 2));
    return finish(&call);
}

static PyObject *py_couple(PyObject *self, PyObject *args)
{
    PyObject *o[8];
    const char *name;
    int ok = 1;
    if (!PyArg_ParseTuple(args, "sOOOOOOOO", &name, o, o + 1, o + 2, o + 3, o + 4, o + 5, o + 6, o + 7))
        return NULL;
    BEGIN(call);
    const InstructionSet *isa = named_set(&call, name);
    Array modes = borrow(&call, o[0], INTEGER, 1, READ), origin = borrow(&call, o[1], INTEGER, 1, READ);
    Array crosses = borrow(&call, o[2], INTEGER, 1, READ), weight = borrow(&call, o[3], REAL, 1, READ);
    Array reduced = borrow(&call, o[4], REAL, 1, READ), amplitude = borrow(&call, o[5], COMPLEX, 1, READ);
    Array x = borrow(&call, o[6], COMPLEX, 2, READ), out = borrow(&call, o[7], COMPLEX, 2, WRITE);
    Band band = {modes.shape[0], crosses.shape[0], modes.data,   origin.data,
                 crosses.data,   weight.data,      reduced.data, amplitude.data};
    require(&call,
            band.degrees <= MOST_DEGREES && band.terms <= MOST_DEGREES &&
                origin.shape[0] == band.degrees * band.terms && reduced.shape[0] == 2 * origin.shape[0] &&
                amplitude.shape[0] == 2 * band.terms && x.shape[0] == 2 && out.shape[0] == 2,
            "the tables of the band do not fit each other");
    Index total = 0, padded_total = 0;
    for (Index d = 0; !call.failed && d < band.degrees; d++) {
        if (!require(&call, 0 < band.modes[d] && band.modes[d] <= 2 * MOST_DEGREES, "a degree is out of range"))
            break;
        Index padded = (band.modes[d] + GROUP - 1) / GROUP * GROUP;
        total += band.modes[d];
        padded_total += padded;
        for (const int64_t *at = band.origin + d * band.terms; at < band.origin + (d + 1) * band.terms; at++)
            require(&call, 0 <= *at && *at <= x.shape[1] - padded, "an origin points outside the modes");
    }
    if (require(&call, out.shape[1] == total && weight.shape[0] == padded_total * band.terms, "the band does not fit"))
        for (int c = 0; c < 2; c++) {
            band.x[c] = (Complex *)x.data + c * x.step[0];
            band.out[c] = (Complex *)out.data + c * out.step[0];
        }
    RELEASING_GIL(call, ok = isa->couple(&band));
    require_memory(&call, ok);
    return finish(&call);
}

static PyObject *py_series_width(PyObject *self, PyObject *args)
{
    int degrees;
    return PyArg_ParseTuple(args, "i", &degrees) ? PyLong_FromSsize_t(series_width(degrees)) : NULL;
}

static PyObject *py_instruction_sets(PyObject *self, PyObject *args)
{
    PyObject *names = PyTuple_New(set_count);
    for (int i = 0; names && i < set_count; i++)
        PyTuple_SetItem(names, i, PyUnicode_FromString(sets[i]->name));
    return names;
}

static PyObject *py_spin_fma(PyObject *self, PyObject *args)
{
    const char *name;
    Index rounds;
    if (!PyArg_ParseTuple(args, "sn", &name, &rounds))
        return NULL;
    BEGIN(call);
    const InstructionSet *isa = named_set(&call, name);
    return isa ? PyFloat_FromDouble(isa->spin_fma(rounds)) : NULL;
}

#define METHOD(name) {#name, py_##name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    METHOD(plan_sums), METHOD(run_sums), METHOD(series_width),
    METHOD(spread), METHOD(collect), METHOD(pair), METHOD(unpair), METHOD(gather), METHOD(scatter),
    METHOD(combine), METHOD(couple), METHOD(instruction_sets), METHOD(spin_fma), {NULL},
};

PyMODINIT_FUNC PyInit__native(void)
{
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", "The compiled kernel of parswsh.", -1, methods};
    set_count = instruction_sets(sets);
    return PyModule_Create(&module);
}
