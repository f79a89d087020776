/* Newton's system, solved in time linear in the horizon by Riccati's recursion.
 *
 * The recursion is in square-root form. No Hessian is ever formed or subtracted from, so a light weight survives
 * beside a heavy one, and the growth of an unstable plant costs no digits.
 */
#include "exact.h"

Factor new_factor(const Work *w, Arena *arena)
{
    real *upper = reals(arena, (size_t)w->n * w->ny);
    return (Factor){upper, reals(arena, w->n)};
}

/* Add weight x row row' to U' diag(pivot) U, by Gentleman's rotations without square roots. The row is used up. */
static void rotate_in(int size, real *restrict upper, real *restrict pivot, real *restrict row, real weight)
{
    for (int j = 0; j < size && weight != 0; j++) {
        real lead = row[j], grown = pivot[j] + weight * lead * lead;
        if (lead == 0 || grown == 0) continue;
        real cosine = pivot[j] / grown, sine = weight * lead / grown, *line = upper + j * size;
        pivot[j] = grown, weight *= cosine;
        for (int l = j + 1; l < size; l++) {
            real other = row[l];
            row[l] = other - lead * line[l];
            line[l] = cosine * line[l] + sine * other;
        }
    }
}

static void add_square(Work *w, Factor *factor, int k, int r, real weight)
{
    real *row = w->scratch + k * w->ny;
    clear(row, w->ny);
    add_row(w, r, 1, w->scratch);
    rotate_in(w->ny, factor->upper + (size_t)k * w->ny * w->ny, factor->pivot + k * w->ny, row, weight);
}

/* Of the cost's Hessian, plus row_weight x normal normal' for each constraint unless row_weight is NULL. */
void factorise(Work *w, Factor *factor, const real *row_weight)
{
    const Program *p = w->program;
    int nu = w->nu, nz = w->nz, ny = w->ny;
    for (int k = w->horizon - 1; k >= 0; k--) {
        real *upper = factor->upper + (size_t)k * ny * ny, *pivot = factor->pivot + k * ny, *row = w->scratch + k * ny;
        clear(upper, ny * ny), clear(pivot, ny);

        /* The step's own squares. */
        for (int at = p->first_row[k]; row_weight && at < p->first_row[k + 1]; at++)
            add_square(w, factor, k, w->constraints + p->row_order[at], row_weight[p->row_order[at]]);
        for (int e = p->first_error[k]; e < p->first_error[k + 1]; e++)
            add_square(w, factor, k, w->errors + e, 2 * w->weight[e]);

        /* Those of the next step's cost to go, through the dynamics. */
        for (int j = 0; j < nz && k + 1 < w->horizon; j++) {
            const real *line = upper + ny * ny + (nu + j) * ny + nu;
            if (pivot[ny + nu + j] == 0) continue;
            clear(row, ny);
            for (int l = j; l < nz; l++) add_row(w, k * nz + l, l == j ? 1 : line[l], w->scratch);
            rotate_in(ny, upper, pivot, row, pivot[ny + nu + j]);
        }
    }
}

/* out += the Hessian of step k's cost to go, times a change of z_k. */
static void add_curvature(const Work *w, const Factor *factor, int k, const real *change, real *out)
{
    int nu = w->nu, nz = w->nz, ny = w->ny;
    for (int j = 0; j < nz; j++) {
        const real *line = factor->upper + ((size_t)k * ny + nu + j) * ny + nu;
        real sum = change[j];
        for (int l = j + 1; l < nz; l++) sum += line[l] * change[l];
        sum *= factor->pivot[k * ny + nu + j];
        out[j] += sum;
        for (int l = j + 1; l < nz; l++) out[l] += line[l] * sum;
    }
}

/* Turn `force` into the slopes of the costs to go. Without defects, returns by how much the step lowers the cost. */
real sweep_back(Work *w, const Factor *factor, bool with_defects)
{
    int nu = w->nu, nz = w->nz, ny = w->ny;
    real decrease = 0;
    for (int k = w->horizon - 1; k >= 0; k--) {
        real *slope = w->force + k * ny;
        if (k + 1 < w->horizon) {
            const real *next = slope + ny + nu;
            if (with_defects) {
                for (int j = 0; j < nz; j++) w->scratch[j] = next[j];
                add_curvature(w, factor, k + 1, w->defect + k * nz, w->scratch);
                next = w->scratch;
            }
            for (int j = 0; j < nz; j++) add_row(w, k * nz + j, next[j], w->force);
        }
        for (int j = 0; j < nu; j++) {
            const real *line = factor->upper + ((size_t)k * ny + j) * ny;
            real own = slope[j];
            if (own == 0) continue;
            for (int l = j + 1; l < ny; l++) slope[l] -= line[l] * own;
            slope[j] = own / factor->pivot[k * ny + j];
            decrease += own * slope[j] / 2;
        }
    }
    return decrease;
}

/* After `sweep_back`: the step of u_k, from that of z_k. */
void feed_back(Work *w, const Factor *factor, int k)
{
    int ny = w->ny;
    real *step = w->step + k * ny;
    if (k == 0) clear(step, ny);
    for (int j = w->nu - 1; j >= 0; j--) {
        const real *line = factor->upper + ((size_t)k * ny + j) * ny;
        real sum = w->force[k * ny + j];
        for (int l = j + 1; l < ny; l++) sum += line[l] * step[l];
        step[j] = -sum;
    }
}

/* The step of z_{k+1}, from that of y_k. */
void propagate(Work *w, int k, bool with_defects)
{
    for (int j = 0, r = k * w->nz; j < w->nz && k + 1 < w->horizon; j++, r++)
        w->step[(k + 1) * w->ny + w->nu + j] = row_times(w, r, w->step) + (with_defects ? w->defect[r] : 0);
}

/* The step that removes `force`, and `defect` if asked. */
void newton_step(Work *w, const Factor *factor, bool with_defects)
{
    sweep_back(w, factor, with_defects);
    for (int k = 0; k < w->horizon; k++) {
        feed_back(w, factor, k);
        propagate(w, k, with_defects);
    }
}

/* Move the variables and the costates along the step just found. */
void advance(Work *w, const Factor *factor, real length)
{
    for (int j = 0; j < w->n; j++) w->y[j] += length * w->step[j];
    for (int k = 1; k < w->horizon; k++) {
        int state = k * w->ny + w->nu;
        for (int j = 0; j < w->nz; j++) w->scratch[j] = w->force[state + j];
        add_curvature(w, factor, k, w->step + state, w->scratch);
        for (int j = 0; j < w->nz; j++) w->dual[(k - 1) * w->nz + j] += length * w->scratch[j];
    }
}
