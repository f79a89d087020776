/* The only ways to a status other than UNSOLVED. They take nothing on trust from the method that made the guess.
 *
 * Each is exact for a program whose numbers differ from the stated ones by rounding. No more can be asked of
 * multipliers in floating point: on a saturated unstable plant, their last bit moves the dual function by all of J*.
 */
#include "exact.h"

#define GAP 1e-11                   /* of the cost: a hundredth of what certificates are judged to */
#define NEGLIGIBLE 1e-9             /* of t_max: a cost below this is resolved as if it were this */
#define ROUNDING (64 * EPSILON)     /* of a sum's terms */
#define SENSITIVE 1e-10             /* of the cost or t_max: how far the last bits of the numbers may move J* */
#define NARROW 1e-6                 /* of an input's size: bounds that are closer count as this far apart */
#define CONFLICT (FEASIBLE / 16)    /* of a proof's terms; below FEASIBLE, so that one of the two proofs exists */

/* Whether limits are out of order, or an input's rate cannot reach its bounds. If not, sets `least` and `most`. */
mask limits_conflict(Work *w)
{
    const Program *p = w->program;
    mask conflict = 0;
    for (int i = 0; i < w->m; i++) conflict |= w->lower[i] > w->upper[i];
    for (int i = 0; i < p->n_moves * w->nu; i++) {
        real least = w->lower[i], most = w->upper[i];
        int rate = p->rate_row[i];
        if (rate >= 0) {
            real previous = i < w->nu ? -row_times(w, w->constraints + rate, w->y) : (real)0;
            real low = i < w->nu ? previous : w->least[i - w->nu], high = i < w->nu ? previous : w->most[i - w->nu];
            conflict |= low + w->lower[rate] - most > CONFLICT * (magnitude(low) + magnitude(most));
            conflict |= least - high - w->upper[rate] > CONFLICT * (magnitude(high) + magnitude(least));
            least = larger(least, low + w->lower[rate]), most = smaller(most, high + w->upper[rate]);
        }
        w->least[i] = smaller(least, most), w->most[i] = larger(least, most);
    }
    return conflict;
}

/* Make a singular Hessian definite, by a weight d on each input that has bounds. Between any two feasible plans,
 * the sum of d x (their distance)^2 / 2 is at most `cost`. */
void bend(Work *w, real cost)
{
    int n_free = w->program->n_moves * w->nu;
    clear(w->bending, w->m);
    for (int i = 0; i < n_free; i++) {
        real width = larger(w->most[i] - w->least[i], NARROW * w->typical[w->constraints + i]);
        w->bending[i] = is_finite(width) ? 2 * cost / ((scalar)n_free * width * width) : 0;
    }
    factorise(w, &w->hessian, w->bending);
}

/* Constraint i's share of the duality gap. It is infinite if the row or its multiplier is not feasible. */
static real complementarity(const Work *w, int i)
{
    real value = w->value[w->constraints + i], multiplier = w->multiplier[i], size = magnitude(multiplier);
    real excess = multiplier > 0 ? value - w->upper[i] : multiplier < 0 ? w->lower[i] - value : 0;
    excess = beyond(ROUNDING * w->value_size[w->constraints + i], excess);
    if (!is_soft(w, i)) {
        mask met = larger(value - w->upper[i], w->lower[i] - value) <= FEASIBLE * row_size(w, i);
        return met ? size * magnitude(excess) : INFINITE;
    }
    real over = size - w->program->linear[i], conjugate = over > 0 ? over * over / (4 * w->program->quadratic[i]) : 0;
    return magnitude(penalty(w, i, w->lower[i], w->upper[i]) - size * excess + conjugate);
}

/* Whether the iterate, just evaluated, is feasible and its duality gap is negligible. */
mask proves_optimal(Work *w)
{
    real gap = 0, size = w->cost_size + NEGLIGIBLE * w->program->t_max;
    for (int i = 0; i < w->m; i++) {
        gap += complementarity(w, i);
        if (is_soft(w, i)) size += penalty(w, i, w->lower[i], w->upper[i]);
    }
    mask holds = w->open & is_finite(size) & (gap <= GAP * size);
    if (!any(holds)) return holds;

    /* This precision is enough: each row's rounding moves J* by its factor in the Lagrangian. */
    real sensitivity = 0;
    for (int r = 0; r < w->height; r++) sensitivity += magnitude(w->dual[r]) * w->value_size[r];
    holds &= EPSILON * sensitivity <= SENSITIVE * (size + w->program->t_max);

    /* The states follow the dynamics. */
    set_residuals(w, ROUNDING);
    for (int r = 0; r < w->errors; r++) {
        holds &= magnitude(w->defect[r]) <= FEASIBLE * (w->value_size[r] + w->typical[r]);
        gap += magnitude(w->dual[r] * w->defect[r]);
    }

    /* The Lagrangian is this far above its minimum, which is the dual function. Bent, it is at most so much higher. */
    if (w->program->flat) {
        bend(w, GAP * size / 2);
        gap += GAP * size / 2;
    }
    gap += sweep_back(w, &w->hessian, false);
    return holds & (gap <= GAP * size);
}

/* Farkas: whether the hard rows, combined by `ray`, exceed their combined limits at all inputs within reach.
 * The inputs' own bounds need no entry in the ray. This spoils `gradient`. */
mask proves_infeasible(Work *w, const real *ray)
{
    const Program *p = w->program;
    real *slope = w->gradient, *slope_size = w->gradient_size, excess = 0, size = 0;
    clear(slope, w->n), clear(slope_size, w->n);

    /* The combination as an affine function of the inputs and z_0: eliminate the states from the last step back. */
    for (int r = w->height - 1; r >= 0; r--) {
        int i = r - w->constraints;
        real factor = 0;
        if (r < w->errors) {
            int state = (r / w->nz + 1) * w->ny + w->nu + r % w->nz;
            factor = beyond(NOISE * slope_size[state], slope[state]);
        } else if (i >= p->n_moves * w->nu && !is_soft(w, i)) {
            factor = ray[i];
        }
        if (!any(factor != 0)) continue;
        real limit = i < 0 ? (real)0 : factor > 0 ? w->upper[i] : factor == 0 ? 0 : w->lower[i];
        excess += factor * (w->offset[r] - limit), size += magnitude(factor) * (w->offset_size[r] + magnitude(limit));
        for (int e = p->start[r]; e < p->start[r + 1]; e++) {
            real term = factor * w->entry[e];
            slope[p->column[e]] += term, slope_size[p->column[e]] += magnitude(term);
        }
    }
    for (int j = w->nu; j < w->ny; j++) excess += slope[j] * w->y[j], size += slope_size[j] * magnitude(w->y[j]);

    /* Its least value. An input that has no limit on the side that matters must drop out. */
    for (int i = 0; i < p->n_moves * w->nu; i++) {
        int j = p->first_step[i / w->nu] * w->ny + i % w->nu;
        real input = slope[j] > 0 ? w->least[i] : w->most[i];
        input = magnitude(slope[j]) <= CONFLICT * slope_size[j] ? 0 : input;
        excess += slope[j] * input, size += slope_size[j] * magnitude(input);
    }
    return excess > CONFLICT * size;
}
