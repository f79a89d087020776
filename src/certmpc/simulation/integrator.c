/* The exponential Rosenbrock pair exprb43, for equations that formulas.py has listed. integrator.py calls it.
 * Matrices are n x n, by rows. Inside a step, time is in steps and each state in its size. */

#define ORDERS 5            /* exp, and phi_1 to phi_4 */
#define TERMS 11            /* of their series, */
#define SMALL 0.2           /* which is summed for a matrix of this norm */
#define MOST_HALVINGS 60
#define NUDGE 1e-6          /* of a size, for the Jacobian. Above the tolerance, so that a jump is not missed */
#define SHORTEST 1e-13      /* of the duration */
#define TRIES_TO_LOOSEN 10  /* the tolerance tenfold, once the patience has run out */
#define MOST_EXTRA_TRIES 200
#define SWITCH_WIDTH 1e-5   /* of what the argument of sign() or step() moves by, over the sizes of the states */
#define PROBE 1e-3          /* of those sizes: the change by which that is found */

enum operation {
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX,
    GROUP, RECIPROCAL, ABS, SIN, COS, TAN, ATAN, TANH, EXP, LOG, SQRT, STEP, SIGN
};

typedef struct {
    int kind, result, first, second;
} operation;

typedef struct {
    int n, n_operations;
    const operation *operations;
    const int *derivatives;
    double *values;
    double *widths, *arguments, *spans;                     /* one for each operation; only switches use theirs */
    double *sizes, *first, *midway, *last, *change, *other; /* vectors */
    double *jacobian, *power, *product;                     /* matrices */
    double *half, *whole;                                   /* ORDERS matrices each */
} equations;

static const double INVERSE_FACTORIALS[ORDERS] = {1.0, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24};

/* NaN stays. */
static double clipped(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

/* A switch with a width is a steep ramp. A true jump would chatter without end where it holds a state. */
static double result_of(int kind, double a, double b, double width)
{
    switch (kind) {
    case ADD: return a + b;
    case SUBTRACT: return a - b;
    case MULTIPLY: return a * b;
    case DIVIDE: return a / b;
    case POWER: return b == 2.0 ? a * a : __builtin_pow(a, b);
    case MIN: return a < b || a != a ? a : b;
    case MAX: return a > b || a != a ? a : b;
    case RECIPROCAL: return 1.0 / a;
    case ABS: return __builtin_fabs(a);
    case SIN: return __builtin_sin(a);
    case COS: return __builtin_cos(a);
    case TAN: return __builtin_tan(a);
    case ATAN: return __builtin_atan(a);
    case TANH: return __builtin_tanh(a);
    case EXP: return __builtin_exp(a);
    case LOG: return __builtin_log(a);
    case SQRT: return __builtin_sqrt(a);
    case STEP: return width > 0 ? clipped(a / width + 1.0, 0.0, 1.0) : a != a ? a : a >= 0;
    case SIGN: return width > 0 ? clipped(a / width, -1.0, 1.0) : a != a ? a : (a > 0) - (a < 0);
    default: return a;
    }
}

static void evaluate(const equations *e)
{
    for (int i = 0; i < e->n_operations; ++i) {
        const operation *o = &e->operations[i];
        e->values[o->result] = result_of(o->kind, e->values[o->first], e->values[o->second], e->widths[i]);
    }
}

static void measure_switches(const equations *e, const double *state, const double *sizes)
{
    int has_switch = 0;
    for (int i = 0; i < e->n_operations; ++i) {
        has_switch |= e->operations[i].kind >= STEP;
        e->widths[i] = 0.0;
        e->spans[i] = 0.0;
    }
    for (int moved = -1; has_switch && moved < e->n; ++moved) {
        for (int j = 0; j < e->n; ++j) {
            e->values[j] = j == moved ? state[j] + PROBE * sizes[j] : state[j];
        }
        evaluate(e);
        for (int i = 0; i < e->n_operations; ++i) {
            const double argument = e->values[e->operations[i].first];
            if (moved < 0) {
                e->arguments[i] = argument;
            }
            const double by = __builtin_fabs(argument - e->arguments[i]);
            e->spans[i] += by == by ? by : 0.0;
        }
    }
    for (int i = 0; i < e->n_operations; ++i) {
        e->widths[i] = e->spans[i] * SWITCH_WIDTH / PROBE;
    }
}

/* At the state plus `e->change`. */
static void rate(const equations *e, const double *state, double length, double *rates)
{
    for (int j = 0; j < e->n; ++j) {
        e->values[j] = state[j] + e->change[j] * e->sizes[j];
    }
    evaluate(e);
    for (int j = 0; j < e->n; ++j) {
        rates[j] = e->values[e->derivatives[j]] * length / e->sizes[j];
    }
}

static void clear(double *values, int count)
{
    for (int i = 0; i < count; ++i) {
        values[i] = 0.0;
    }
}

static void add(double *sum, double factor, const double *values, int count)
{
    for (int i = 0; i < count; ++i) {
        sum[i] += factor * values[i];
    }
}

static void add_product(int n, double *sum, double factor, const double *matrix, const double *vector)
{
    for (int i = 0; i < n; ++i) {
        double total = 0.0;
        for (int j = 0; j < n; ++j) {
            total += matrix[i * n + j] * vector[j];
        }
        sum[i] += factor * total;
    }
}

static void multiply(int n, double *product, const double *left, const double *right)
{
    clear(product, n * n);
    for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) {
            add(product + i * n, left[i * n + j], right + j * n, n);
        }
    }
}

/* The functions of 2 Z, from those of Z. */
static void double_up(int n, double *doubled, const double *functions)
{
    const int size = n * n;
    for (int k = 0; k < ORDERS; ++k) {
        double *own = doubled + k * size;
        multiply(n, own, functions, functions + k * size);
        for (int j = 1; j <= k; ++j) {
            add(own, INVERSE_FACTORIALS[k - j], functions + j * size, size);
        }
        for (int i = 0; i < size; ++i) {
            own[i] /= 1 << k;
        }
    }
}

/* exp(Z) and phi_k(Z) = sum of Z^j / (j + k)!, for half the Jacobian and for all of it, by scaling and squaring. */
static void find_functions(equations *e)
{
    const int n = e->n;
    const int size = n * n;
    double norm = 0.0;
    for (int i = 0; i < n; ++i) {
        double sum = 0.0;
        for (int j = 0; j < n; ++j) {
            sum += __builtin_fabs(e->jacobian[i * n + j]);
        }
        norm = sum > norm ? sum : norm;
    }
    int halvings = 0;
    double scale = 0.5;
    for (; scale * norm > SMALL && halvings < MOST_HALVINGS; ++halvings) {
        scale /= 2;
    }

    clear(e->half, ORDERS * size);
    for (int i = 0; i < size; ++i) {
        e->power[i] = i % (n + 1) == 0;
    }
    double inverse_factorial = 1.0;
    for (int j = 0; j < TERMS; ++j) {
        double factor = inverse_factorial;
        for (int k = 0; k < ORDERS; ++k) {
            add(e->half + k * size, factor, e->power, size);
            factor /= j + k + 1;
        }
        inverse_factorial /= j + 1;
        multiply(n, e->product, e->power, e->jacobian);
        for (int i = 0; i < size; ++i) {
            e->power[i] = scale * e->product[i];
        }
    }
    for (double_up(n, e->whole, e->half); halvings > 0; --halvings) {
        double *free = e->half;
        e->half = e->whole;
        e->whole = free;
        double_up(n, e->whole, e->half);
    }
}

static void linearise(const equations *e, const double *state, double length)
{
    const int n = e->n;
    clear(e->change, n);
    rate(e, state, length, e->first);
    for (int j = 0; j < n; ++j) {
        e->change[j] = NUDGE;
        rate(e, state, length, e->last);
        e->change[j] = -NUDGE;
        rate(e, state, length, e->other);
        e->change[j] = 0.0;
        for (int i = 0; i < n; ++i) {
            const double slope = (e->last[i] - e->other[i]) / (2 * NUDGE);
            e->jacobian[i * n + j] = __builtin_isfinite(slope) ? slope : 0.0;
        }
    }
}

/* What the linearisation leaves out at `e->change`. */
static void left_out(const equations *e, const double *state, double length, double *rest)
{
    rate(e, state, length, rest);
    add(rest, -1.0, e->first, e->n);
    add_product(e->n, rest, -1.0, e->jacobian, e->change);
}

/* Leaves the step in `e->change`. Returns its largest error, which is infinite if the step is not finite. */
static double try_step(equations *e, const double *state, const double *sizes, double length)
{
    const int n = e->n;
    const int size = n * n;
    for (int j = 0; j < n; ++j) {
        const double own = 1e-3 * __builtin_fabs(state[j]);
        e->sizes[j] = own > sizes[j] ? own : sizes[j];
    }
    linearise(e, state, length);
    find_functions(e);

    add_product(n, e->change, 0.5, e->half + size, e->first);
    left_out(e, state, length, e->midway);
    clear(e->change, n);
    add_product(n, e->change, 1.0, e->whole + size, e->first);
    add_product(n, e->change, 1.0, e->whole + size, e->midway);
    left_out(e, state, length, e->last);

    double *error = e->other;
    clear(error, n);
    add_product(n, error, 12.0, e->whole + 4 * size, e->last);
    add_product(n, error, -48.0, e->whole + 4 * size, e->midway);
    clear(e->change, n);
    add_product(n, e->change, 1.0, e->whole + size, e->first);
    add_product(n, e->change, 16.0, e->whole + 3 * size, e->midway);
    add_product(n, e->change, -2.0, e->whole + 3 * size, e->last);
    add(e->change, 1.0, error, n);

    double largest = 0.0;
    for (int j = 0; j < n; ++j) {
        const double own = __builtin_isfinite(e->change[j]) ? __builtin_fabs(error[j]) : __builtin_inf();
        largest = own > largest ? own : largest;
    }
    return largest;
}

static void advance(equations *e, double *state, const double *sizes, double duration, double tolerance, int patience,
                    double *next_length, double *loosest)
{
    double left = duration;
    measure_switches(e, state, sizes);
    for (int attempt = 0; attempt < patience + MOST_EXTRA_TRIES; ++attempt) {
        const double beyond = attempt > patience ? (double)(attempt - patience) / TRIES_TO_LOOSEN : 0.0;
        const double pieces = __builtin_ceil(left / *next_length - 1e-9);
        const double length = pieces > 1.0 ? left / pieces : left;
        const double error = try_step(e, state, sizes, length);
        const double excess = error / (tolerance * __builtin_pow(10.0, beyond));
        *next_length = length * clipped(0.85 * __builtin_pow(excess, -0.25), 0.2, 5.0);
        if (excess <= 1.0) {
            for (int j = 0; j < e->n; ++j) {
                state[j] += e->change[j] * e->sizes[j];
            }
            left -= length;
            *loosest = error > *loosest ? error : *loosest;
        }
        if (!(left > 0 && *next_length > SHORTEST * duration)) {
            break;
        }
    }
    for (int j = 0; left > 0 && j < e->n; ++j) {
        state[j] = __builtin_nan("");
    }
}

int workspace_doubles(int n, int n_operations)
{
    return 3 * n_operations + 6 * n + (3 + 2 * ORDERS) * n * n;
}

static double *taken(double **workspace, int count)
{
    *workspace += count;
    return *workspace - count;
}

/* `states`, `sizes` and `held` have a row for each of `count` copies; `lengths` and `loosest` go by their numbers. */
void advance_all(int n, int n_held, int n_operations, const operation *operations, const int *derivatives,
                 double *values, double *workspace, int count, const int *copies, double *states, const double *sizes,
                 const double *held, double *lengths, double *loosest, double duration, double tolerance, int patience)
{
    equations e = {.n = n, .n_operations = n_operations, .operations = operations, .derivatives = derivatives};
    e.values = values;
    e.widths = taken(&workspace, n_operations);
    e.arguments = taken(&workspace, n_operations);
    e.spans = taken(&workspace, n_operations);
    e.sizes = taken(&workspace, n);
    e.first = taken(&workspace, n);
    e.midway = taken(&workspace, n);
    e.last = taken(&workspace, n);
    e.change = taken(&workspace, n);
    e.other = taken(&workspace, n);
    e.jacobian = taken(&workspace, n * n);
    e.power = taken(&workspace, n * n);
    e.product = taken(&workspace, n * n);
    e.half = taken(&workspace, ORDERS * n * n);
    e.whole = taken(&workspace, ORDERS * n * n);
    for (int i = 0; i < count; ++i) {
        for (int j = 0; j < n_held; ++j) {
            values[n + j] = held[i * n_held + j];
        }
        advance(&e, states + i * n, sizes + i * n, duration, tolerance, patience, lengths + copies[i],
                loosest + copies[i]);
    }
}
