/* The entry points: many points of one program, each by the first method that ends with a proof. */
#include "exact.h"

#define EXPORTED __attribute__((visibility("default")))

enum { ACTIVE_SET = 1, INTERIOR_POINT = 2 };

/* Arrays with a line for each point. The plan is found within `lower` and `upper`, and priced by the stated limits.
 * Only `status` is written for a point that is not OPTIMAL. */
typedef struct {
    int32_t count, methods;
    const double *known, *lower, *upper, *stated_lower, *stated_upper;
    int32_t *status;
    double *cost, *moves, *multipliers;
} Batch;

EXPORTED size_t workspace_bytes(const Program *program)
{
    Arena arena = {NULL, 0};
    Work work;
    lay_out(&work, program, &arena);
    new_active_set(&work, new_responses(&work, &arena), &arena);
    new_interior(&work, &arena);
    return arena.used;
}

static void write_answer(const Work *w, const Batch *batch, size_t point)
{
    const Program *p = w->program;
    int n_free = p->n_moves * w->nu;
    real cost = w->cost;
    for (int i = 0; i < w->m; i++) {
        cost += penalty(w, i, batch->stated_lower[point * w->m + i], batch->stated_upper[point * w->m + i]);
        batch->multipliers[point * w->m + i] = (double)w->multiplier[i];
    }
    for (int i = 0; i < n_free; i++) batch->moves[point * n_free + i] = (double)w->value[w->constraints + i];
    batch->cost[point] = (double)cost;
}

EXPORTED void solve_batch(const Program *program, const Batch *batch, char *workspace)
{
    Arena arena = {workspace, 0};
    Work work, *w = &work;
    lay_out(w, program, &arena);
    Responses *responses = new_responses(w, &arena);
    ActiveSet *set = new_active_set(w, responses, &arena);
    Interior *interior = new_interior(w, &arena);

    for (size_t point = 0; point < (size_t)batch->count; point++) {
        const double *lower = batch->lower + point * w->m, *upper = batch->upper + point * w->m;
        load_point(w, batch->known + point * program->n_known, lower, upper);

        /* Where nothing is scheduled, those of the last point serve. They are the same to the last bit. */
        if (point == 0 || program->scheduled) {
            factorise(w, &w->hessian, NULL);
            forget_responses(responses);
        }

        Status status = limits_conflict(w) ? INFEASIBLE : UNSOLVED;
        if (status == UNSOLVED && batch->methods & ACTIVE_SET) status = solve_by_active_set(w, set);
        if (status == UNSOLVED && batch->methods & INTERIOR_POINT) status = solve_by_interior_point(w, interior);

        if (status == OPTIMAL) write_answer(w, batch, point);
        batch->status[point] = status;
    }
}
