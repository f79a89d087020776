/* A primal-dual interior-point method with Mehrotra's predictor and corrector. Its work does not depend on how many
 * rows bind, and it never inverts the cost's Hessian alone, so it also solves unstable plants that saturate. It
 * works on several points at once: see real.h.
 *
 * Each finite limit is a side:  sign x (value - limit) - violation + slack = 0,  with slack, multiplier >= 0.
 * A soft side also has  linear + 2 quadratic x violation = multiplier + reserve,  and where it has a linear penalty,
 * violation, reserve >= 0. Elsewhere the reserve is 0.
 */
#include "exact.h"

#define ITERATIONS 100 /* from one start; each gains up to two decades, and a cost may span sixty */
#define STARTS 3
#define BOLDER 1e9     /* how much larger the next start's multipliers are: too large is slow, too small stalls */
#define ROOM 0.3       /* of a row's size: the least slack at the start */
#define STALLED 8      /* short steps in a row */
#define SHORT 0.02     /* of a full step */
#define MARGIN 0.005   /* of the way to the boundary is left, or less when the prediction is that good */
#define LEAST_MARGIN 1e-6 /* far enough for rounding not to reach the boundary */
#define NEARLY 1e-11   /* of the cost: the complementarity from which on a proof is tried */
#define BINDING 1e-10  /* of its terms: a row further inside than this gets the multiplier 0 */
#define PROJECTIONS 3  /* of a ray; each wins back the digits that cancelled in the one before */
#define STRAY 1e-9     /* of the largest: a multiplier that does not grow with a ray */

/* Two variables that are not negative, and whose product goes to 0. */
typedef struct {
    real primal, dual, primal_step, dual_step;
    real aim; /* the step of one that would give the wanted product if the other stayed */
} Pair;

typedef struct {
    real compliance, drift; /* the violation's step is drift + compliance x the multiplier's */
    Pair pair;              /* violation and reserve */
} Softness;

typedef struct {
    int row;
    scalar sign, linear, quadratic;
    const real *limit;
    Softness *soft;         /* NULL on a hard side */
    Pair pair;              /* slack and multiplier */
    real weight, shortfall; /* the multiplier's step is weight x (shortfall + the step of sign x value) */
} Side;

typedef struct Method Interior;

struct Method {
    int n_sides, n_pairs;
    bool may_conflict; /* in a way that `limits_conflict` does not find */
    Side *sides;
    Softness *softness;
    real *row_weight, *ray;
    Factor factor;
};

Interior *new_method(const Work *w, Arena *arena)
{
    Interior *place = take(arena, 1, sizeof(Interior)), interior = {0};
    int n_free = w->program->n_moves * w->nu, n_input_rows = n_free, n_soft = 0;
    for (int i = 0; i < n_free; i++) n_input_rows += w->program->rate_row[i] >= 0;
    for (int i = 0; i < w->m; i++) n_soft += is_soft(w, i);
    interior.may_conflict = n_input_rows + n_soft < w->m;
    interior.sides = take(arena, 2 * w->m, sizeof(Side)), interior.softness = take(arena, 2 * n_soft, sizeof(Softness));
    interior.row_weight = reals(arena, w->m), interior.ray = reals(arena, w->m);
    interior.factor = new_factor(w, arena);
    if (place) *place = interior;
    return place;
}

void forget_hessian(Interior *interior) { (void)interior; }

#define EACH_SIDE(s) for (Side *s = interior->sides; s < interior->sides + interior->n_sides; s++)

static real excess(const Work *w, const Side *s) { return s->sign * (w->value[w->constraints + s->row] - *s->limit); }

static real cost_size(const Work *w)
{
    real size = w->cost_size + w->program->t_max;
    for (int i = 0; i < w->m; i++)
        if (is_soft(w, i)) size += penalty(w, i, w->lower[i], w->upper[i]);
    return size;
}

/* Simulate the unconstrained feedback with its inputs clipped. If the plant must run away, this shows how far. */
static void clipped_plan(Work *w)
{
    const Program *p = w->program;
    reset_iterate(w);
    evaluate(w);
    if (p->flat) bend(w, cost_size(w));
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

/* From the clipped plan, with complementary products that are equal and add up to `boldness` times its cost. */
static void start(Work *w, Interior *interior, scalar boldness)
{
    clipped_plan(w);
    evaluate(w);
    Softness *next = interior->softness;
    interior->n_sides = interior->n_pairs = 0;
    for (int i = 0; i < w->m; i++)
        for (int sign = -1; sign <= 1; sign += 2) {
            const real *limit = sign > 0 ? w->upper + i : w->lower + i;
            if (!any(is_finite(*limit))) continue;
            Side *s = interior->sides + interior->n_sides++;
            s->row = i, s->sign = sign, s->limit = limit, s->soft = is_soft(w, i) ? next++ : NULL;
            s->linear = w->program->linear[i], s->quadratic = w->program->quadratic[i];
            interior->n_pairs += 1 + (s->linear > 0);
        }
    real product = boldness * cost_size(w) / (scalar)interior->n_pairs;
    EACH_SIDE(s) {
        real room = magnitude(excess(w, s)) + ROOM * row_size(w, s->row), slack = room > 0 ? room : 1;
        s->pair = (Pair){.primal = slack, .dual = product / slack};
        if (s->soft) s->soft->pair = s->linear > 0 ? s->pair : (Pair){.primal = 0};
    }
}

static real product_after(const Pair *pair, real length)
{
    return (pair->primal + length * pair->primal_step) * (pair->dual + length * pair->dual_step);
}

/* The sum of the complementary products, after a step of this length. */
static real complementarity(const Interior *interior, real length)
{
    real sum = 0;
    EACH_SIDE(s) {
        sum += product_after(&s->pair, length);
        if (s->linear > 0) sum += product_after(&s->soft->pair, length);
    }
    return sum;
}

static void set_multipliers(Work *w, const Interior *interior)
{
    clear(w->multiplier, w->m);
    EACH_SIDE(s) w->multiplier[s->row] += s->sign * s->pair.dual;
}

/* Set to 0 the multipliers of rows that do not bind, and ask for the proof. */
static mask is_finished(Work *w)
{
    for (int i = 0; i < w->m; i++) {
        real value = w->value[w->constraints + i], *multiplier = w->multiplier + i;
        real inside = *multiplier > 0 ? w->upper[i] - value : value - w->lower[i];
        scalar linear = w->program->linear[i];
        *multiplier = inside > BINDING * row_size(w, i) ? 0 : *multiplier;
        if (linear > 0 && w->program->quadratic[i] == 0) *multiplier = smaller(larger(*multiplier, -linear), linear);
    }
    evaluate(w);
    return proves_optimal(w);
}

/* Without a feasible plan the multipliers grow along a ray. Try them as they are, and without those left behind. */
static mask has_diverged(Work *w, Interior *interior)
{
    real most = 0;
    for (int i = 0; i < w->m; i++) {
        interior->ray[i] = magnitude(w->multiplier[i]) * w->typical[w->constraints + i];
        most = larger(most, interior->ray[i]);
    }
    for (int i = 0; i < w->m; i++) interior->ray[i] = interior->ray[i] < STRAY * most ? 0 : w->multiplier[i];
    return proves_infeasible(w, w->multiplier) | proves_infeasible(w, interior->ray);
}

/* An input without bounds must drop out of a ray to the last digits, and the steps stall long before it does. So
 * project the multipliers onto those whose forces cancel, in the metric of Newton's system as just factorised. */
static mask has_projected_ray(Work *w, Interior *interior)
{
    mask proved = 0;
    for (int i = 0; i < w->m; i++) interior->ray[i] = is_soft(w, i) ? (real)0 : w->multiplier[i];
    for (int round = 0; round < PROJECTIONS; round++) {
        clear(w->force, w->n);
        for (int i = 0; i < w->m; i++) add_row(w, w->constraints + i, interior->ray[i], w->force);
        newton_step(w, &interior->factor, false);
        for (int i = 0; i < w->m; i++) {
            if (is_soft(w, i)) continue;
            real entry = interior->ray[i] + interior->row_weight[i] * row_times(w, w->constraints + i, w->step);
            interior->ray[i] = is_finite(entry > 0 ? w->upper[i] : w->lower[i]) ? entry : 0;
        }
        proved |= proves_infeasible(w, interior->ray);
    }
    return proved;
}

/* With its own variables eliminated, a side is a weight on its row. */
static void weigh_rows(const Work *w, Interior *interior)
{
    clear(interior->row_weight, w->m);
    EACH_SIDE(s) {
        real give = s->pair.primal;
        if (s->soft) {
            real stiffness = 2 * s->quadratic;
            if (s->linear > 0) stiffness += s->soft->pair.dual / s->soft->pair.primal;
            s->soft->compliance = stiffness > 0 ? 1 / stiffness : 0;
            give += s->soft->compliance * s->pair.dual;
        }
        s->weight = s->pair.dual / give;
        interior->row_weight[s->row] += s->weight;
    }
}

/* The right-hand side for products of `target`, less `correction` times the products of the last direction. */
static void aim_side(const Work *w, Side *s, real target, real correction)
{
    Pair *own = &s->pair;
    real violation = 0, drift = 0;
    if (s->soft) {
        Pair *soft = &s->soft->pair;
        if (s->linear > 0)
            soft->aim = (target - correction * soft->primal_step * soft->dual_step) / soft->primal - soft->dual;
        violation = soft->primal;
        real held = own->dual + soft->dual, imbalance = held - s->linear - 2 * s->quadratic * violation;
        drift = s->soft->drift = s->soft->compliance * (beyond(NOISE * held, imbalance) + soft->aim);
    }
    real noise = NOISE * (w->value_size[w->constraints + s->row] + magnitude(*s->limit));
    own->aim = (target - correction * own->primal_step * own->dual_step) / own->dual - own->primal;
    s->shortfall = beyond(noise, excess(w, s) - violation + own->primal) + own->aim - drift;
}

/* The steps of a side's own variables, from that of its row. */
static void follow_row(const Work *w, Side *s)
{
    Pair *own = &s->pair;
    own->dual_step = s->weight * (s->sign * row_times(w, w->constraints + s->row, w->step) + s->shortfall);
    own->primal_step = own->aim - own->primal / own->dual * own->dual_step;
    if (!s->soft) return;
    Pair *soft = &s->soft->pair;
    soft->primal_step = s->soft->drift + s->soft->compliance * own->dual_step;
    if (s->linear > 0) soft->dual_step = soft->aim - soft->dual / soft->primal * soft->primal_step;
}

/* The longest step so far. It is kept as a fraction, which saves a division for each variable. */
typedef struct {
    real room, speed;
} Reach;

static void keep_positive(Reach *reach, real now, real step)
{
    mask nearer = now * reach->speed < -step * reach->room;
    reach->room = nearer ? now : reach->room, reach->speed = nearer ? -step : reach->speed;
}

/* Newton's direction; see `aim_side`. Returns the length to the boundary, or `longest` if that is less. */
static real find_direction(Work *w, Interior *interior, real target, real correction, real longest)
{
    set_residuals(w, NOISE);
    EACH_SIDE(s) {
        aim_side(w, s, target, correction);
        add_row(w, w->constraints + s->row, s->sign * s->weight * s->shortfall, w->force);
    }
    newton_step(w, &interior->factor, true);
    Reach primal = {longest, 1}, dual = primal;
    EACH_SIDE(s) {
        follow_row(w, s);
        keep_positive(&primal, s->pair.primal, s->pair.primal_step);
        keep_positive(&dual, s->pair.dual, s->pair.dual_step);
        if (s->linear == 0) continue;
        keep_positive(&primal, s->soft->pair.primal, s->soft->pair.primal_step);
        keep_positive(&dual, s->soft->pair.dual, s->soft->pair.dual_step);
    }
    return smaller(primal.room / primal.speed, dual.room / dual.speed);
}

static void move_pair(Pair *pair, real length)
{
    pair->primal += length * pair->primal_step, pair->dual += length * pair->dual_step;
}

static void follow_central_path(Work *w, Interior *interior)
{
    mask going = w->open;
    real short_steps = 0;
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        /* Stop on a proof, or where no headway is made. */
        real products = complementarity(interior, 0);
        going &= is_finite(products) & (short_steps < STALLED);
        set_multipliers(w, interior);
        if (interior->may_conflict) settle(w, going & has_diverged(w, interior), INFEASIBLE);
        mask near = going & w->open & (products <= NEARLY * cost_size(w));
        if (any(near)) {
            evaluate_rows(w, w->constraints, w->height);
            settle(w, near & is_finished(w), OPTIMAL);
            set_multipliers(w, interior);
        }
        going &= w->open;
        if (!any(going)) return;

        /* Factorise Newton's system. */
        evaluate(w);
        weigh_rows(w, interior);
        factorise(w, &interior->factor, interior->row_weight);
        mask stalling = going & (short_steps > 0);
        if (interior->may_conflict && any(stalling)) {
            settle(w, stalling & has_projected_ray(w, interior), INFEASIBLE);
            going &= w->open;
            evaluate(w);
        }

        /* Predict: the affine direction shows how much centring is needed. */
        real affine = find_direction(w, interior, 0, 0, 1);
        real left = products > 0 ? complementarity(interior, affine) / products : 0;

        /* Correct, trusting the prediction only as far as it could be followed. */
        real target = left * left * left * products / (scalar)interior->n_pairs;
        real inside = 1 - larger(smaller(left, MARGIN), LEAST_MARGIN);
        real length = inside * find_direction(w, interior, target, affine, 1 / inside);

        /* Step. Lanes that have stopped stay, or their numbers would become subnormal and slow. */
        length = going ? length : 0;
        advance(w, &interior->factor, length);
        EACH_SIDE(s) {
            move_pair(&s->pair, length);
            if (s->soft) move_pair(&s->soft->pair, length);
        }
        short_steps = length < SHORT ? short_steps + 1 : 0;
    }
}

void solve_points(Work *w, Interior *interior)
{
    scalar boldness = 1;
    for (int attempt = 0; attempt < STARTS && any(w->open); attempt++, boldness *= BOLDER) {
        start(w, interior, boldness);
        follow_central_path(w, interior);
    }
}
