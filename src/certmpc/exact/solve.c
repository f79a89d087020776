/* The entry points: many points of one program, by the method and in the precision that this library is built for. */
#include "exact.h"

#define EXPORTED __attribute__((visibility("default")))

EXPORTED size_t workspace_bytes(const Program *program)
{
    Arena arena = {NULL, 0};
    Work work;
    lay_out(&work, program, &arena);
    new_method(&work, &arena);
    return arena.used + ALIGNMENT;
}

EXPORTED void solve_batch(const Program *program, const Batch *batch, char *workspace)
{
    Arena arena = {workspace + -(uintptr_t)workspace % ALIGNMENT, 0};
    Work work, *w = &work;
    lay_out(w, program, &arena);
    Method *method = new_method(w, &arena);
    w->batch = batch;

    for (size_t first = 0, count; first < (size_t)batch->count; first += count) {
        count = take_points(w, first);
        load_point(w);

        /* Where nothing is scheduled, the factor of the last point serves. It is the same to the last bit. */
        if (first == 0 || program->scheduled) {
            factorise(w, &w->hessian, NULL);
            forget_hessian(method);
        }

        settle(w, limits_conflict(w), INFEASIBLE);
        if (any(w->open)) solve_points(w, method);
    }
}

EXPORTED double relative_rounding(void) { return (double)EPSILON; }
