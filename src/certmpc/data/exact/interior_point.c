/* A primal-dual interior-point method with Mehrotra's predictor and corrector. Its work does not depend on how many
 * rows bind, and it never inverts the cost's Hessian alone, so it also solves unstable plants that saturate.
 *
 * Each finite limit is a side:  sign x (value - limit) - violation + slack = 0,  with slack, multiplier >= 0.
 * A soft side also has  linear + 2 quadratic x violation = multiplier + reserve,  and where it has a linear penalty,
 * violation, reserve >= 0. Elsewhere the reserve is 0.
 */
#include "exact.h"

#define ITERATIONS 100 /* from one start; each gains up to two decades, and a cost may span sixty */
#define STARTS 3
#define BOLDER 1e9     /* how much larger the next start's multipliers are: too large is slow, too small stalls */
#define STALLED 8      /* short steps in a row */
#define SHORT 0.02     /* of a full step */
#define INSIDE 0.995   /* of the way to the boundary */
#define NEARLY 1e-9    /* of the cost: the complementarity from which on a proof is tried */
#define BINDING 1e-10  /* of its terms: a row further inside than this gets the multiplier 0 */
#define STRAY 1e-9     /* of the largest: a multiplier that does not grow with a ray */

typedef struct {
    real slack, multiplier, violation, reserve;
} Variables;

typedef struct {
    int row, sign;
    real limit, linear, quadratic;
    Variables now, step;
    real weight, compliance;          /* of the multiplier by the value, and of the violation by the multiplier */
    real shortfall, drift, slack_aim, reserve_aim; /* the right-hand side, with the steps eliminated in turn */
} Side;

struct Interior {
    int n_sides, n_pairs;
    Side *sides;
    real *row_weight, *ray;
    Factor factor;
};

Interior *new_interior(const Work *w, Arena *arena)
{
    Interior *place = take(arena, 1, sizeof(Interior)), interior = {0};
    interior.sides = take(arena, 2 * w->m, sizeof(Side));
    interior.row_weight = reals(arena, w->m), interior.ray = reals(arena, w->m);
    interior.factor = new_factor(w, arena);
    if (place) *place = interior;
    return place;
}

#define EACH_SIDE(s) for (Side *s = interior->sides; s < interior->sides + interior->n_sides; s++)

static real excess(const Work *w, const Side *s) { return s->sign * (w->value[w->constraints + s->row] - s->limit); }

static real cost_size(const Work *w)
{
    real size = w->cost_size + w->program->t_max;
    for (int i = 0; i < w->m; i++) size += penalty(w, i, w->lower[i], w->upper[i]);
    return size;
}

/* Simulate the unconstrained feedback with its inputs clipped. If the plant must run away, this shows how far. */
static void clipped_plan(Work *w)
{
    const Program *p = w->program;
    reset_iterate(w);
    evaluate(w);
    set_residuals(w, 0);
    sweep_back(w, &w->hessian, true);
    for (int k = 0, move = 0; k < w->horizon; k++) {
        feed_back(w, &w->hessian, k);
        bool moves = move < p->n_moves && p->first_step[move] == k;
        for (int j = 0; moves && j < w->nu; j++) {
            int i = move * w->nu + j, rate = p->rate_row[i];
            real *u = w->step + k * w->ny + j;
            if (rate >= 0) {
                int r = w->constraints + rate;
                real wanted = *u;
                *u = 0;
                real previous = -row_times(w, r, w->y) - row_times(w, r, w->step);
                *u = smaller(larger(wanted, previous + w->lower[rate]), previous + w->upper[rate]);
            }
            *u = smaller(larger(*u, w->least[i]), w->most[i]);
        }
        move += moves;
        propagate(w, k, true);
    }
    for (int j = 0; j < w->n; j++) w->y[j] += w->step[j];
}

/* From the clipped plan, with every product of complementary variables equal to `boldness` times its cost. */
static void start(Work *w, Interior *interior, real boldness)
{
    clipped_plan(w);
    evaluate(w);
    real product = boldness * cost_size(w);
    interior->n_sides = interior->n_pairs = 0;
    for (int i = 0; i < w->m; i++)
        for (int sign = -1; sign <= 1; sign += 2) {
            Side s = {.row = i, .sign = sign, .limit = sign > 0 ? w->upper[i] : w->lower[i],
                      .linear = w->program->linear[i], .quadratic = w->program->quadratic[i]};
            if (!is_finite(s.limit)) continue;
            real room = magnitude(excess(w, &s)) + row_size(w, i);
            s.now.slack = room > 0 ? room : 1, s.now.multiplier = product / s.now.slack;
            if (s.linear > 0) s.now.violation = s.now.slack, s.now.reserve = s.now.multiplier;
            interior->sides[interior->n_sides++] = s, interior->n_pairs += 1 + (s.linear > 0);
        }
}

/* The sum of the complementary products, after a step of this length. */
static real complementarity(const Interior *interior, real length)
{
    real sum = 0;
    EACH_SIDE(s) {
        sum += (s->now.slack + length * s->step.slack) * (s->now.multiplier + length * s->step.multiplier);
        sum += (s->now.violation + length * s->step.violation) * (s->now.reserve + length * s->step.reserve);
    }
    return sum;
}

static void set_multipliers(Work *w, const Interior *interior)
{
    clear(w->multiplier, w->m);
    EACH_SIDE(s) w->multiplier[s->row] += s->sign * s->now.multiplier;
}

/* Set to 0 the multipliers of rows that do not bind, and ask for the proof. */
static bool is_finished(Work *w)
{
    for (int i = 0; i < w->m; i++) {
        real value = w->value[w->constraints + i], *multiplier = w->multiplier + i, linear = w->program->linear[i];
        real inside = *multiplier > 0 ? w->upper[i] - value : value - w->lower[i];
        if (inside > BINDING * row_size(w, i)) *multiplier = 0;
        if (linear > 0 && w->program->quadratic[i] == 0) *multiplier = smaller(larger(*multiplier, -linear), linear);
    }
    evaluate(w);
    return proves_optimal(w);
}

/* Without a feasible plan the multipliers grow along a ray. Try them as they are, and without those left behind. */
static bool has_diverged(Work *w, Interior *interior)
{
    if (proves_infeasible(w, w->multiplier)) return true;
    real most = 0;
    for (int i = 0; i < w->m; i++) {
        interior->ray[i] = magnitude(w->multiplier[i]) * w->typical[w->constraints + i];
        most = larger(most, interior->ray[i]);
    }
    for (int i = 0; i < w->m; i++) interior->ray[i] = interior->ray[i] < STRAY * most ? 0 : w->multiplier[i];
    return proves_infeasible(w, interior->ray);
}

/* With its own variables eliminated, a side is a weight on its row. */
static void weigh_rows(const Work *w, Interior *interior)
{
    clear(interior->row_weight, w->m);
    EACH_SIDE(s) {
        real stiffness = 2 * s->quadratic + (s->linear > 0 ? s->now.reserve / s->now.violation : 0);
        s->compliance = stiffness > 0 ? 1 / stiffness : 0;
        s->weight = s->now.multiplier / (s->now.slack + s->compliance * s->now.multiplier);
        interior->row_weight[s->row] += s->weight;
    }
}

/* Newton's direction to products of `target`, less `correction` times the products of the last direction. */
static void find_direction(Work *w, Interior *interior, real target, real correction)
{
    set_residuals(w, NOISE);
    EACH_SIDE(s) {
        const Variables *now = &s->now, *last = &s->step;
        real noise = NOISE * (w->value_size[w->constraints + s->row] + magnitude(s->limit));
        s->slack_aim = (target - correction * last->slack * last->multiplier) / now->multiplier - now->slack;
        s->reserve_aim = 0;
        if (s->linear > 0)
            s->reserve_aim = (target - correction * last->violation * last->reserve) / now->violation - now->reserve;
        real imbalance = now->multiplier + now->reserve - s->linear - 2 * s->quadratic * now->violation;
        s->drift = s->compliance * (beyond(NOISE * (now->multiplier + now->reserve), imbalance) + s->reserve_aim);
        s->shortfall = beyond(noise, excess(w, s) - now->violation + now->slack) + s->slack_aim - s->drift;
        add_row(w, w->constraints + s->row, s->sign * s->weight * s->shortfall, w->force);
    }
    newton_step(w, &interior->factor, true);
    EACH_SIDE(s) {
        const Variables *now = &s->now;
        Variables *step = &s->step;
        step->multiplier = s->weight * (s->sign * row_times(w, w->constraints + s->row, w->step) + s->shortfall);
        step->slack = s->slack_aim - now->slack / now->multiplier * step->multiplier;
        step->violation = s->drift + s->compliance * step->multiplier;
        if (s->linear > 0) step->reserve = s->reserve_aim - now->reserve / now->violation * step->violation;
    }
}

static real within(real length, real now, real step) { return now + length * step < 0 ? -now / step : length; }

static real length_to_boundary(const Interior *interior, real length)
{
    EACH_SIDE(s) {
        length = within(within(length, s->now.slack, s->step.slack), s->now.multiplier, s->step.multiplier);
        if (s->linear > 0)
            length = within(within(length, s->now.violation, s->step.violation), s->now.reserve, s->step.reserve);
    }
    return length;
}

static Status follow_central_path(Work *w, Interior *interior)
{
    for (int iteration = 0, short_steps = 0; iteration < ITERATIONS && short_steps < STALLED; iteration++) {
        /* Stop on a proof. */
        real products = complementarity(interior, 0);
        if (!is_finite(products)) break;
        set_multipliers(w, interior);
        if (has_diverged(w, interior)) return INFEASIBLE;
        evaluate(w);
        if (products <= NEARLY * cost_size(w)) {
            if (is_finished(w)) return OPTIMAL;
            set_multipliers(w, interior);
            evaluate(w);
        }

        /* Factorise Newton's system. */
        weigh_rows(w, interior);
        factorise(w, &interior->factor, interior->row_weight);

        /* Predict: the affine direction shows how much centring is needed. */
        find_direction(w, interior, 0, 0);
        real affine = length_to_boundary(interior, 1);
        real left = products > 0 ? complementarity(interior, affine) / products : 0;

        /* Correct, trusting the prediction only as far as it could be followed. */
        find_direction(w, interior, left * left * left * products / interior->n_pairs, affine);

        /* Step. */
        real length = INSIDE * length_to_boundary(interior, 1 / INSIDE);
        advance(w, &interior->factor, length);
        EACH_SIDE(s) {
            s->now.slack += length * s->step.slack, s->now.multiplier += length * s->step.multiplier;
            s->now.violation += length * s->step.violation, s->now.reserve += length * s->step.reserve;
        }
        short_steps = length < SHORT ? short_steps + 1 : 0;
    }
    return UNSOLVED;
}

Status solve_by_interior_point(Work *w, Interior *interior)
{
    Status status = UNSOLVED;
    real boldness = 1;
    for (int attempt = 0; attempt < STARTS && status == UNSOLVED; attempt++, boldness *= BOLDER) {
        start(w, interior, boldness);
        status = follow_central_path(w, interior);
    }
    return status;
}
