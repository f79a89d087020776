/* Many kinds of integer instruction, to compare the decoders with the emulator. */

/* The integers of stdint.h, which a TriCore GCC without a C library does not have. */
typedef __INT8_TYPE__ int8_t;
typedef __INT16_TYPE__ int16_t;
typedef __INT32_TYPE__ int32_t;
typedef __INT64_TYPE__ int64_t;
typedef __UINT8_TYPE__ uint8_t;
typedef __UINT16_TYPE__ uint16_t;
typedef __UINT32_TYPE__ uint32_t;

typedef union {
    float real[16];
    int32_t s32[16];
    uint32_t u32[16];
    int16_t s16[32];
    uint16_t u16[32];
    int8_t s8[64];
    uint8_t u8[64];
    int64_t s64[8];
} words;

static int32_t mix(int32_t a, int32_t b, uint32_t c)
{
    const uint32_t u = (uint32_t)a;
    uint32_t r = (u << (c & 31u)) ^ (uint32_t)(b >> (c & 15u)) ^ (c >> (u & 7u));
    r += (uint32_t)(a < b ? a : b) * 7u - (u > c ? u : c) + (uint32_t)(a / 10) + c % 13u;
    r -= (uint32_t)((a < 5) & (b >= -3)) + (uint32_t)((u < 300u) | (c != 9u)) + (uint32_t)((a == b) ^ (c >= u));
    r = (r & ~0x0ff0u) | ((c & 0xffu) << 4);
    r ^= (uint32_t)(int8_t)b + (uint16_t)(c >> 3) + (~u & c) + (u | ~c) + (c << 9 | c >> 23);
    r += (c & 4u) != 0u ? 77u - u : 0x00ff00ffu + c * u;
    return (int32_t)(a > 0 ? r + 3u : 0u - r);
}

int integers(const words *in, words *out)
{
    words copy = *in;
    for (int32_t i = 0; i < 15; ++i) {
        copy.s32[i] = mix(copy.s32[i + 1], copy.s16[i] - copy.s8[3 * i], in->u32[i] >> (2 * i));
        out->u8[i] = (uint8_t)(copy.u8[copy.u32[i] & 63u] + copy.u16[i + 7]);
        if (copy.s32[i] < -7 || (copy.u32[i] & 0x40000u) != 0u) {
            out->s16[8 + i] = (int16_t)mix(i, copy.s8[i], copy.u8[i]);
        } else if (copy.u32[i] % 3u == 1u) {
            out->s64[7] = copy.s64[i / 2] * copy.s32[i] + (int64_t)copy.u32[i] * copy.u32[i + 1];
        }
    }
    return copy.s32[3];
}
