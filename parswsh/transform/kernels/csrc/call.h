/* How a function of module.c borrows arrays from Python, and gives them back. */
#ifndef PARSWSH_CALL_H
#define PARSWSH_CALL_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdlib.h>
#include <string.h>

#include "kernel.h"

enum { MOST_DEGREES = 1 << 17, MOST_TERMS = 64, MOST_ARRAYS = MOST_TERMS + 10 };
typedef enum { REAL, COMPLEX, NUMBER /* either of those */, INTEGER } Kind;
typedef enum { READ, WRITE } Access;

/* The arrays that one call has borrowed. After a failure, further steps do nothing. */
typedef struct {
    Py_buffer buffers[MOST_ARRAYS];
    void *copies[MOST_ARRAYS];
    int count, failed;
    PyThreadState *thread; /* while the GIL is released */
} Call;

static inline int require(Call *call, int condition, const char *complaint)
{
    if (!condition && !call->failed) {
        PyErr_SetString(PyExc_ValueError, complaint);
        call->failed = 1;
    }
    return !call->failed;
}

static inline void require_memory(Call *call, int got)
{
    if (!got && !call->failed) {
        PyErr_NoMemory();
        call->failed = 1;
    }
}

static inline Array borrow(Call *call, PyObject *object, Kind kind, int axes, Access access)
{
    Array array = {0};
    Py_buffer *view = &call->buffers[call->count];
    if (!require(call, call->count < MOST_ARRAYS, "there are too many arrays") ||
        PyObject_GetBuffer(object, view, access == WRITE ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0) {
        call->failed = 1;
        return array;
    }
    call->copies[call->count++] = NULL;

    const char *format = view->format;
    if (kind == NUMBER)
        kind = format[0] == 'Z' ? COMPLEX : REAL;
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

static inline PyObject *finish(Call *call)
{
    while (call->count--) {
        PyBuffer_Release(&call->buffers[call->count]);
        free(call->copies[call->count]);
    }
    return call->failed ? NULL : Py_NewRef(Py_None);
}

#define BEGIN(call) Call call; call.count = call.failed = 0
#define RELEASING_GIL(call, statement) \
    if (!call.failed) { call.thread = PyEval_SaveThread(); statement; PyEval_RestoreThread(call.thread); }

static inline int run_fft(const Fft *fft)
{
    Call *call = fft->call;
    PyEval_RestoreThread(call->thread);
    PyObject *result = PyObject_CallNoArgs(fft->plan);
    Py_XDECREF(result);
    call->failed = !result;
    call->thread = PyEval_SaveThread();
    return !call->failed;
}

/* An FFT is any callable, which the loops call back. */
static inline Fft borrow_fft(Call *call, PyObject *callable) { return (Fft){run_fft, callable, call}; }

#endif
