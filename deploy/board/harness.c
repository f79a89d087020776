/* The log, in which every number is eight hexadecimal digits and a float is its bits:
 *
 *     @certmpc begin BUNDLE PROCESSOR CRC-OF-THE-POINTS CRC
 *     @certmpc self-test FAULTS CRC
 *     @certmpc step INDEX STATUS CYCLES RESULT... CRC
 *     @certmpc advance INDEX STATUS CYCLES RESULT... CRC
 *     @certmpc end CRC
 *
 * A controller without a self-test, or without NAME_advance, has no such lines.
 * The last word of a line is the CRC-32 of the other words of all lines so far, each with its space. */
#include "harness.h"

#include "harness_cycles.h"
#include "harness_types.h"
#include "harness_vectors.h"

#define CRC_START 0xffffffffu
#define CRC_POLYNOMIAL 0xedb88320u

typedef union {
    harness_params params;
    uint32_t words[HARNESS_POINT_WORDS];
} point_bits;

typedef union {
    harness_result result;
    uint32_t words[HARNESS_RESULT_WORDS];
} result_bits;

/* These fail to compile if the vectors were written for a controller with other sizes. */
typedef char point_fits[sizeof(harness_params) == 4u * HARNESS_POINT_WORDS ? 1 : -1];
typedef char result_fits[sizeof(harness_result) == 4u * HARNESS_RESULT_WORDS ? 1 : -1];

/* Feed the low `count` bits of `value` to a CRC, least significant first. */
static uint32_t crc_update(uint32_t crc, uint32_t value, uint32_t count)
{
    uint32_t next = crc ^ value;
    for (uint32_t bit = 0u; bit < count; ++bit) {
        next = (next >> 1) ^ ((next & 1u) != 0u ? CRC_POLYNOMIAL : 0u);
    }
    return next;
}

static void put_text(uint32_t *crc, const char *text)
{
    for (const char *next = text; *next != '\0'; ++next) {
        certmpc_harness_putchar(*next);
        *crc = crc_update(*crc, (unsigned char)*next, 8u);
    }
}

static void put_number(uint32_t *crc, uint32_t number)
{
    char text[10];
    for (uint32_t digit = 0u; digit < 8u; ++digit) {
        text[digit] = "0123456789abcdef"[(number >> (28u - 4u * digit)) & 15u];
    }
    text[8] = ' ';
    text[9] = '\0';
    put_text(crc, text);
}

static void end_line(uint32_t crc)
{
    uint32_t discarded = 0u;
    put_number(&discarded, ~crc);
    put_text(&discarded, "\r\n");
}

static uint32_t crc_of_words(uint32_t crc, const uint32_t *words, uint32_t count)
{
    uint32_t next = crc;
    for (uint32_t i = 0u; i < count; ++i) {
        next = crc_update(next, words[i], 32u);
    }
    return next;
}

static uint32_t crc_of_points(void)
{
    uint32_t crc = CRC_START;
    for (uint32_t index = 0u; index < HARNESS_POINTS; ++index) {
        crc = crc_of_words(crc, harness_points[index], HARNESS_POINT_WORDS);
    }
#ifdef HARNESS_ADVANCE
    for (uint32_t index = 0u; index < HARNESS_CALLS; ++index) {
        crc = crc_of_words(crc, harness_calls[index], 1u + HARNESS_POINT_WORDS);
    }
#endif
    return ~crc;
}

static void prepare(const uint32_t *words, point_bits *point, result_bits *output)
{
    for (uint32_t i = 0u; i < HARNESS_POINT_WORDS; ++i) {
        point->words[i] = words[i];
    }
    for (uint32_t i = 0u; i < HARNESS_RESULT_WORDS; ++i) {
        output->words[i] = 0xffffffffu; /* NaN, so that a result left unwritten shows */
    }
}

static void put_call(uint32_t *crc, uint32_t index, uint32_t status, uint32_t cycles, const result_bits *output)
{
    put_number(crc, index);
    put_number(crc, status);
    put_number(crc, cycles & HARNESS_CYCLE_MASK);
    for (uint32_t i = 0u; i < HARNESS_RESULT_WORDS; ++i) {
        put_number(crc, output->words[i]);
    }
    end_line(*crc);
}

static void run_step(uint32_t *crc, uint32_t index)
{
    point_bits point;
    result_bits output;
    prepare(harness_points[index], &point, &output);

    const uint32_t before = harness_cycles();
    const uint32_t status = (uint32_t)HARNESS_STEP(&point.params, &output.result);
    const uint32_t after = harness_cycles();

    put_text(crc, "@certmpc step ");
    put_call(crc, index, status, after - before, &output);
}

#ifdef HARNESS_ADVANCE
static void run_advance(uint32_t *crc, uint32_t index)
{
    static harness_memory memory; /* the first call resets it, so start-up code need not clear it */
    point_bits point;
    result_bits output;
    if (harness_calls[index][0] != 0u) {
        HARNESS_RESET(&memory);
    }
    prepare(&harness_calls[index][1], &point, &output);

    const uint32_t before = harness_cycles();
    const uint32_t status = (uint32_t)HARNESS_ADVANCE(&memory, &point.params, &output.result);
    const uint32_t after = harness_cycles();

    put_text(crc, "@certmpc advance ");
    put_call(crc, index, status, after - before, &output);
}
#endif

void certmpc_harness_run(void)
{
    uint32_t crc = CRC_START;
    harness_start_cycles();
    put_text(&crc, "@certmpc begin " HARNESS_BUNDLE " " HARNESS_PROCESSOR " ");
    put_number(&crc, crc_of_points());
    end_line(crc);
#ifdef HARNESS_SELF_TEST
    put_text(&crc, "@certmpc self-test ");
    put_number(&crc, (uint32_t)HARNESS_SELF_TEST());
    end_line(crc);
#endif
    for (uint32_t index = 0u; index < HARNESS_POINTS; ++index) {
        run_step(&crc, index);
    }
#ifdef HARNESS_ADVANCE
    for (uint32_t index = 0u; index < HARNESS_CALLS; ++index) {
        run_advance(&crc, index);
    }
#endif
    put_text(&crc, "@certmpc end ");
    end_line(crc);
}
