/* The kinds of loop in generated controllers. Each entry reads 16 floats and writes up to 16. */

typedef __INT32_TYPE__ int32_t; /* a TriCore GCC without a C library has no stdint.h */
typedef __UINT8_TYPE__ uint8_t;

#define SIZE 12
enum { ROWS = 4 };
#define NOINLINE __attribute__((noinline))

static const uint8_t row_start[ROWS + 1] = {0, 1, 4, 4, 11};

/* One path only, so its bound is its count. */
int triangular(const float *in, float *out)
{
    for (int32_t i = 0; i < SIZE; ++i) {
        float sum = in[i];
        for (int32_t j = 0; j < i; ++j) {
            sum -= in[j] * out[j];
        }
        out[i] = 0.1f * sum;
    }
    return 0;
}

/* One path only: limits from a table in ROM, and a loop that is partly unrolled. */
int sparse(const float *in, float *out)
{
    for (int32_t row = 0; row < ROWS; ++row) {
        float sum = 0.0f;
        for (int32_t j = row_start[row]; j < row_start[row + 1]; ++j) {
            sum += in[j];
        }
#pragma GCC unroll 4
        for (int32_t j = 0; j < 203; ++j) {
            sum = sum * 0.5f + in[j & 15];
        }
        out[row] = sum;
    }
    return 0;
}

static NOINLINE float mixed(const float *x, float *y, int32_t a, int32_t b, int32_t c, int32_t d, int32_t count)
{
    for (int32_t i = 0; i < count; ++i) {
        y[i] = x[a] * x[b] + x[c] * x[d] + x[i];
    }
    return y[0];
}

/* One path only: the limit is an argument, and one that is passed on the stack. */
int calls(const float *in, float *out)
{
    float work[SIZE + 300];
    for (int32_t i = 1; i < SIZE; ++i) {
        out[i] = mixed(in, work, i, i - 1, i + 1, i + 2, i) + mixed(work, work + 300, 0, i / 2, i / 3, i / 4, 1);
    }
    return 0;
}

/* Longest when every input is in (0, 100). */
int skipping(const float *in, float *out)
{
    float sum = 0.0f;
    for (int32_t sweep = 0; sweep < 30; ++sweep) {
        for (int32_t i = 0; i < SIZE; ++i) {
            if (in[i] < 0.0f) {
                continue;
            }
            if (in[i] > 100.0f) {
                break;
            }
            out[i] = sum / (1.0f + in[i]);
            sum += in[i] * in[i + 1];
        }
    }
    return 0;
}

/* Longest when every input is positive. */
int active_set(const float *in, float *out)
{
    int32_t active[SIZE];
    int32_t count = 0;
    for (int32_t i = 0; i < SIZE; ++i) {
        if (in[i] > 0.0f) {
            active[count] = i;
            ++count;
        }
    }
    for (int32_t i = 0; i < count; ++i) { /* at most SIZE */
        float sum = 0.0f;
        for (int32_t j = 0; j < i; ++j) {
            sum += in[active[j]] * in[active[i]];
        }
        out[i] = sum;
    }
    return count;
}

/* in[0] must not exceed 12. */
int commented(const float *in, float *out)
{
    const int32_t count = (int32_t)in[0];
    for (int32_t row = 0; row < SIZE; ++row) {
        float sum = 0.0f;
#pragma GCC unroll 1
        for (int32_t j = 0; j < count; ++j) { /* at most 2 * ROWS + SIZE / 3 */
            sum += in[j] * in[row];
        }
        out[row] = sum;
    }
    return 0;
}

static NOINLINE void set_if_positive(int32_t *flag, float value)
{
    if (value > 0.0f) {
        *flag = 1;
    }
}

/* Longest when in[0] and in[1] are positive. Its flags start as constants and change through pointers. */
int aliased(const float *in, float *out)
{
    int32_t flags[2] = {0, 0};
    int32_t flag = 0;
    set_if_positive(&flags[in[0] > 0.0f], in[0]);
    set_if_positive(&flag, in[1]);
    for (int32_t i = 0; i < 100; ++i) {
        if (flags[1] != 0 && flag != 0) {
            out[i & 7] = out[(i + 1) & 7] * in[2] + in[3];
        }
    }
    return 0;
}

/* One path only. The counters live across code that takes most registers, so they are spilled. */
int spilled(const float *in, float *out)
{
    for (int32_t i = 0; i < 40; ++i) {
        for (int32_t j = 0; j < i; ++j) {
#ifdef __tricore__
            __asm__ volatile("" : : : "d2", "d3", "d4", "d5", "d6", "d7", "d8", "d9", "d10", "d11", "d12", "d13",
                             "d14", "d15", "d0", "d1", "a2", "a3", "a4", "a5", "a6", "a7", "a12", "a13", "a14", "a15");
#else
            __asm__ volatile("" : : : "r0", "r1", "r2", "r3", "r4", "r5", "r6", "r8", "r9", "r10", "r11", "r12", "lr");
#endif
            out[j & 15] = in[i & 15];
        }
    }
    return 0;
}

int uncommented(const float *in, float *out)
{
    const int32_t count = (int32_t)in[0];
    for (int32_t j = 0; j < count; ++j) {
        out[j & 7] += in[1];
    }
    return 0;
}

int converging(const float *in, float *out)
{
    float x = in[0];
    while (x > 1.0f) {
        x *= in[1];
    }
    out[0] = x;
    return 0;
}

int recursive(const float *in, float *out)
{
    if (in[0] > 0.0f) {
        recursive(in + 1, out);
        out[0] = out[0] * in[0] + 1.0f;
    }
    return 0;
}

int (*volatile chosen)(const float *, float *) = triangular;

int indirect(const float *in, float *out)
{
    return chosen(in, out) + 1;
}

static NOINLINE int32_t sign_of(float value)
{
    return (value > 0.0f) - (value < 0.0f);
}

/* Longest when in[0] is 0. GCC starts the loop's counter from the result that it has just found to be 0. */
int reused(const float *in, float *out)
{
    if (sign_of(in[0]) == 0) {
        for (int32_t i = 0; i < 100; ++i) {
            out[i & 7] = in[i & 15];
        }
    }
    return 0;
}
