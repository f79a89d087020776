/* The program at one point, and what the files of the solver offer each other.
 *
 *   minimise    sum of weight x error^2  +  linear costs  +  penalties of the soft rows
 *   subject to  z_{k+1} = dynamics(y_k),  lower <= row(y_k) <= upper,  z_0 given,  y_k = (u_k, z_k)
 */
#ifndef EXACT_H
#define EXACT_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if !defined(QUADRUPLE)
typedef double real;
#define EPSILON DBL_EPSILON
#elif defined(__SIZEOF_FLOAT128__)
typedef __float128 real;
#define EPSILON 0x1p-112
#else
typedef long double real;
#define EPSILON LDBL_EPSILON
#endif

#define INFINITE ((real)__builtin_inf())
#define NOISE (4 * EPSILON) /* a residual this much smaller than its terms is their rounding: no step removes it */
#define FEASIBLE 1e-12      /* a hard row may be broken by this share of its terms */

typedef enum { UNSOLVED, OPTIMAL, INFEASIBLE } Status;

/* One sparse matrix over all the y_k holds the rows of: the dynamics of all steps but the last, the errors, the linear
 * cost of each step, and the constraints in the order of their multipliers. Its numbers are its entries, then its
 * offsets, then the errors' weights. Each is a constant plus terms, and a term is a factor times three known values. */
typedef struct {
    int32_t horizon, n_inputs, n_states, n_errors, n_rows, n_moves, n_terms, n_known;
    int32_t scheduled; /* whether the Hessian or a constraint's normal differs between points */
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

    /* The point. */
    real *entry, *offset, *weight, *offset_size, *typical;
    real *lower, *upper;
    real *least, *most; /* for each move's inputs: what the bounds and rates together allow */
    Factor hessian;     /* of the cost alone */

    /* The iterate. `dual` has a factor for each row of the Lagrangian: costates first, and multipliers last. */
    real *y, *dual, *multiplier;

    /* What `evaluate` finds there. A size is the sum of the magnitudes of the terms. */
    real *value, *value_size, *gradient, *gradient_size;
    real cost, cost_size; /* without penalties */

    /* Newton's system: its right-hand side, and its solution. */
    real *force, *defect, *step;
    real *scratch;
} Work;

static inline real magnitude(real a) { return a < 0 ? -a : a; }
static inline real larger(real a, real b) { return a > b ? a : b; }
static inline real smaller(real a, real b) { return a < b ? a : b; }
static inline bool is_finite(real a) { return magnitude(a) < INFINITE; }
static inline real beyond(real noise, real a) { return magnitude(a) <= noise ? 0 : a; }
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
    if (factor == 0) return;
    for (int e = p->start[r]; e < p->start[r + 1]; e++) vector[p->column[e]] += factor * w->entry[e];
}

static inline void *take(Arena *arena, size_t count, size_t size)
{
    size_t start = arena->used;
    arena->used += (count * size + 15) / 16 * 16; /* the alignment of the widest real */
    return arena->base ? arena->base + start : NULL;
}

static inline real *reals(Arena *arena, size_t count) { return take(arena, count, sizeof(real)); }

/* point.c */
void lay_out(Work *w, const Program *program, Arena *arena);
void load_point(Work *w, const double *known, const double *lower, const double *upper);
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
bool limits_conflict(Work *w);
bool proves_optimal(Work *w);
bool proves_infeasible(Work *w, const real *ray);

/* responses.c */
typedef struct Responses Responses;
Responses *new_responses(const Work *w, Arena *arena);
void forget_responses(Responses *all);
const real *response(const Work *w, Responses *all, int i);

/* active_set.c */
typedef struct ActiveSet ActiveSet;
ActiveSet *new_active_set(const Work *w, Responses *responses, Arena *arena);
Status solve_by_active_set(Work *w, ActiveSet *set);

/* interior_point.c */
typedef struct Interior Interior;
Interior *new_interior(const Work *w, Arena *arena);
Status solve_by_interior_point(Work *w, Interior *interior);

#endif
