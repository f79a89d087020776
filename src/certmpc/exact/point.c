/* The program's numbers at one point, and its Lagrangian at one iterate. */
#include "exact.h"

#define ROUNDING (16 * EPSILON) /* of a row's terms: a soft row this near its limit is on it */

void lay_out(Work *w, const Program *p, Arena *arena)
{
    w->program = p;
    w->horizon = p->horizon, w->nu = p->n_inputs, w->nz = p->n_states, w->ny = w->nu + w->nz;
    w->n = w->horizon * w->ny, w->m = p->n_rows;
    w->errors = (w->horizon - 1) * w->nz;
    w->costs = w->errors + p->n_errors;
    w->constraints = w->costs + w->horizon;
    w->height = w->constraints + w->m;

    int n_entries = p->start[w->height];
    w->entry = reals(arena, n_entries + w->height + p->n_errors);
    w->offset_size = reals(arena, w->height), w->typical = reals(arena, w->height);
    w->lower = reals(arena, w->m), w->upper = reals(arena, w->m);
    w->stated_lower = reals(arena, w->m), w->stated_upper = reals(arena, w->m);
    w->known = reals(arena, p->n_known);
    w->least = reals(arena, p->n_moves * w->nu), w->most = reals(arena, p->n_moves * w->nu);
    w->bending = reals(arena, w->m);
    w->hessian = new_factor(w, arena);
    w->y = reals(arena, w->n), w->dual = reals(arena, w->height);
    w->value = reals(arena, w->height), w->value_size = reals(arena, w->height);
    w->gradient = reals(arena, w->n), w->gradient_size = reals(arena, w->n);
    w->force = reals(arena, w->n), w->defect = reals(arena, w->errors);
    w->step = reals(arena, w->n);
    w->scratch = reals(arena, w->n);
    int most = 0; /* squares of one step's own */
    for (int k = 0; k < w->horizon; k++) {
        int own = p->first_row[k + 1] - p->first_row[k] + p->first_error[k + 1] - p->first_error[k];
        if (own > most) most = own;
    }
    w->squares = reals(arena, (size_t)(most + w->nz) * (w->ny + 1));
    if (!arena->base) return;
    w->offset = w->entry + n_entries, w->weight = w->offset + w->height, w->multiplier = w->dual + w->constraints;
}

void load_point(Work *w)
{
    const real *known = w->known;
    const Program *p = w->program;
    int n_entries = p->start[w->height];
    for (int e = 0; e < n_entries + w->height + p->n_errors; e++) w->entry[e] = p->constant[e];
    for (int r = 0; r < w->height; r++) w->offset_size[r] = magnitude(w->offset[r]);
    for (int t = 0; t < p->n_terms; t++) {
        const int32_t *term = p->terms + 4 * t;
        real product = (real)p->factor[t] * known[term[1]] * known[term[2]] * known[term[3]];
        int r = term[0] - n_entries;
        w->entry[term[0]] += product;
        if (r >= 0 && r < w->height) w->offset_size[r] += magnitude(product);
    }

    for (int k = 0; k < w->horizon; k++)
        for (int j = 0; j < w->ny; j++) w->scratch[k * w->ny + j] = p->typical[j];
    for (int r = 0; r < w->height; r++) {
        real sum = 0;
        for (int e = p->start[r]; e < p->start[r + 1]; e++) sum += magnitude(w->entry[e]) * w->scratch[p->column[e]];
        w->typical[r] = sum;
    }
    for (int j = 0; j < w->nz; j++) w->y[w->nu + j] = known[p->initial[j]];
    reset_iterate(w);
}

/* Everything 0 but z_0. */
void reset_iterate(Work *w)
{
    clear(w->y, w->nu);
    clear(w->y + w->ny, w->n - w->ny);
    clear(w->dual, w->height);
}

void evaluate_rows(Work *w, int first, int end)
{
    const Program *p = w->program;
    for (int r = first; r < end; r++) {
        real sum = w->offset[r], size = w->offset_size[r];
        for (int e = p->start[r]; e < p->start[r + 1]; e++) {
            real term = w->entry[e] * w->y[p->column[e]];
            sum += term, size += magnitude(term);
        }
        w->value[r] = sum, w->value_size[r] = size;
    }
}

/* The rows' values, the cost, and the gradient of the Lagrangian. */
void evaluate(Work *w)
{
    const Program *p = w->program;
    evaluate_rows(w, 0, w->height);

    real squares = 0, linear = 0, linear_size = 0;
    for (int r = w->errors; r < w->costs; r++) {
        w->dual[r] = 2 * w->weight[r - w->errors] * w->value[r];
        squares += w->dual[r] * w->value[r] / 2;
    }
    for (int r = w->costs; r < w->constraints; r++) {
        w->dual[r] = 1;
        linear += w->value[r], linear_size += magnitude(w->value[r]);
    }
    w->cost = squares + linear, w->cost_size = squares + linear_size;

    clear(w->gradient, w->n), clear(w->gradient_size, w->n);
    for (int k = 1; k < w->horizon; k++)
        for (int j = 0; j < w->nz; j++) {
            real costate = w->dual[(k - 1) * w->nz + j];
            w->gradient[k * w->ny + w->nu + j] = -costate, w->gradient_size[k * w->ny + w->nu + j] = magnitude(costate);
        }
    for (int r = 0; r < w->height; r++) {
        real dual = w->dual[r];
        if (!any(dual != 0)) continue;
        for (int e = p->start[r]; e < p->start[r + 1]; e++) {
            real term = dual * w->entry[e];
            w->gradient[p->column[e]] += term, w->gradient_size[p->column[e]] += magnitude(term);
        }
    }
}

/* The residuals of stationarity and of the dynamics. One within `noise` of its terms counts as 0. */
void set_residuals(Work *w, real noise)
{
    for (int j = 0; j < w->n; j++) w->force[j] = beyond(noise * w->gradient_size[j], w->gradient[j]);
    for (int k = 1, r = 0; k < w->horizon; k++)
        for (int j = 0; j < w->nz; j++, r++)
            w->defect[r] = beyond(noise * w->value_size[r], w->value[r] - w->y[k * w->ny + w->nu + j]);
}

/* What constraint i adds to the cost under these limits. */
real penalty(const Work *w, int i, real lower, real upper)
{
    if (!is_soft(w, i)) return 0;
    real value = w->value[w->constraints + i], excess = larger(larger(value - upper, lower - value), 0);
    excess = beyond(ROUNDING * w->value_size[w->constraints + i], excess);
    return (w->program->linear[i] + w->program->quadratic[i] * excess) * excess;
}
