/* The program at one point, and what the files of the solver offer each other.
 *
 *   minimise    sum of weight x error^2  +  linear costs  +  penalties of the soft rows
 *   subject to  z_{k+1} = dynamics(y_k),  lower <= row(y_k) <= upper,  z_0 given,  y_k = (u_k, z_k)
 */
#ifndef EXACT_H
#define EXACT_H

#include <stddef.h>

#include "real.h"

#define NOISE (4 * EPSILON) /* a residual this much smaller than its terms is their rounding: no step removes it */
#define FEASIBLE 1e-12      /* a hard row may be broken by this share of its terms */
#define ALIGNMENT 64        /* bytes: a cache line, and the widest real */

typedef enum { UNSOLVED, OPTIMAL, INFEASIBLE } Status;

/* One sparse matrix over all the y_k holds the rows of: the dynamics of all steps but the last, the errors, the linear
 * cost of each step, and the constraints in the order of their multipliers. Its numbers are its entries, then its
 * offsets, then the errors' weights. Each is a constant plus terms, and a term is a factor times three known values. */
typedef struct {
    int32_t horizon, n_inputs, n_states, n_errors, n_rows, n_moves, n_terms, n_known;
    int32_t scheduled; /* whether the Hessian or a constraint's normal differs between points */
    int32_t flat;      /* whether the Hessian may be singular; only the interior-point method takes that */
    double t_max;
    const int32_t *start, *column;        /* compressed rows */
    const int32_t *first_error;           /* of each step */
    const int32_t *first_row, *row_order; /* the constraints, step by step */
    const int32_t *first_step;            /* of each move */
    const int32_t *rate_row;              /* of each move's inputs, or -1; their bounds are the first constraints */
    const int32_t *initial;               /* where z_0 is among the known values */
    const int32_t *terms;                 /* for each: the number that it adds to, and its three known values */
    const double *factor, *constant;
    const double *linear, *quadratic; /* the penalty of each constraint; both 0 if it is hard */
    const double *typical;            /* the size of each entry of a y_k */
} Program;

/* Arrays with a line for each point. The plan is found within `lower` and `upper`, and priced by the stated limits.
 * They come marked UNSOLVED, and only `status` is written for a point that is not OPTIMAL. */
typedef struct {
    int32_t count;
    const double *known, *lower, *upper, *stated_lower, *stated_upper;
    int32_t *status;
    double *cost, *moves, *multipliers;
} Batch;

/* For each step, the Hessian of the cost to go in y_k as U' diag(pivot) U, with U unit upper triangular. */
typedef struct {
    real *upper, *pivot;
} Factor;

typedef struct {
    char *base; /* NULL to only count */
    size_t used;
} Arena;

typedef struct {
    const Program *program;
    int horizon, nu, nz, ny, n, m;          /* n variables and m constraints */
    int errors, costs, constraints, height; /* where each group of rows starts, and the last ends */

    /* The lanes hold the batch's points from `first` on. */
    const Batch *batch;
    size_t first;
    mask open; /* those without a proof so far */

    /* The point. */
    real *known, *stated_lower, *stated_upper;
    real *entry, *offset, *weight, *offset_size, *typical;
    real *lower, *upper;
    real *least, *most; /* for each move's inputs: what the bounds and rates together allow */
    Factor hessian;     /* of the cost alone, but for what `bend` adds */
    real *bending;      /* that, as a weight on each constraint */

    /* The iterate. `dual` has a factor for each row of the Lagrangian: costates first, and multipliers last. */
    real *y, *dual, *multiplier;

    /* What `evaluate` finds there. A size is the sum of the magnitudes of the terms. */
    real *value, *value_size, *gradient, *gradient_size;
    real cost, cost_size; /* without penalties */

    /* Newton's system: its right-hand side, and its solution. */
    real *force, *defect, *step;
    real *scratch, *squares;
} Work;

static inline bool is_soft(const Work *w, int i) { return w->program->linear[i] > 0 || w->program->quadratic[i] > 0; }

/* The size against which constraint i counts as met. */
static inline real row_size(const Work *w, int i)
{
    return w->value_size[w->constraints + i] + w->typical[w->constraints + i];
}

static inline void clear(real *values, int count)
{
    for (int i = 0; i < count; i++) values[i] = 0;
}

/* Row r, without its offset, times a vector over all steps. */
static inline real row_times(const Work *w, int r, const real *vector)
{
    const Program *p = w->program;
    real sum = 0;
    for (int e = p->start[r]; e < p->start[r + 1]; e++) sum += w->entry[e] * vector[p->column[e]];
    return sum;
}

static inline void add_row(const Work *w, int r, real factor, real *vector)
{
    const Program *p = w->program;
    if (!any(factor != 0)) return;
    for (int e = p->start[r], end = p->start[r + 1]; e < end; e++) vector[p->column[e]] += factor * w->entry[e];
}

static inline void *take(Arena *arena, size_t count, size_t size)
{
    size_t start = arena->used;
    arena->used += (count * size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return arena->base ? arena->base + start : NULL;
}

static inline real *reals(Arena *arena, size_t count) { return take(arena, count, sizeof(real)); }

/* batch.c */
int take_points(Work *w, size_t first);
void settle(Work *w, mask proved, Status status);

/* point.c */
void lay_out(Work *w, const Program *program, Arena *arena);
void load_point(Work *w);
void reset_iterate(Work *w);
void evaluate_rows(Work *w, int first, int end);
void evaluate(Work *w);
void set_residuals(Work *w, real noise);
real penalty(const Work *w, int i, real lower, real upper);

/* riccati.c */
Factor new_factor(const Work *w, Arena *arena);
void factorise(Work *w, Factor *factor, const real *row_weight);
real sweep_back(Work *w, const Factor *factor, bool with_defects);
void feed_back(Work *w, const Factor *factor, int k);
void propagate(Work *w, int k, bool with_defects);
void newton_step(Work *w, const Factor *factor, bool with_defects);
void advance(Work *w, const Factor *factor, real length);

/* proof.c */
mask limits_conflict(Work *w);
void bend(Work *w, real cost);
mask proves_optimal(Work *w);
mask proves_infeasible(Work *w, const real *ray);

/* responses.c */
typedef struct Responses Responses;
Responses *new_responses(const Work *w, Arena *arena);
void forget_responses(Responses *all);
const real *response(const Work *w, Responses *all, int i);

/* active_set.c or interior_point.c: a library has one of them. */
typedef struct Method Method;
Method *new_method(const Work *w, Arena *arena);
void forget_hessian(Method *method);
void solve_points(Work *w, Method *method);

#endif
