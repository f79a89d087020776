/* The library functions that the peers call on TriCore, written to be as cheap as a good library's. */
#include <math.h>
#include <string.h>

typedef unsigned int __attribute__((may_alias)) word;

/* The FPU has no square root, but seeds its reciprocal to 6 bits. Two coupled Newton steps leave only rounding. */
float sqrtf(float x)
{
    float seed;
    if (!(x > 0.0f)) {
        return (x == 0.0f) ? x : NAN;
    }
    __asm__("qseed.f %0, %1" : "=d"(seed) : "d"(x));
    float root = x * seed;
    float half = 0.5f * seed;
    const float error = 0.5f - root * half;
    root += root * error;
    half += half * error;
    return root + half * (x - root * root);
}

void *memcpy(void *destination, const void *source, size_t size)
{
    char *to = destination;
    const char *from = source;
    if ((((size_t)to | (size_t)from) & 3u) == 0u) {
        for (size_t words = size / 4u; words != 0u; --words, to += 4, from += 4) {
            *(word *)to = *(const word *)from;
        }
        size &= 3u;
    }
    while (size-- != 0u) {
        *to++ = *from++;
    }
    return destination;
}

void *memset(void *destination, int value, size_t size)
{
    char *to = destination;
    if (((size_t)to & 3u) == 0u) {
        const word pattern = 0x01010101u * (unsigned char)value;
        for (size_t words = size / 4u; words != 0u; --words, to += 4) {
            *(word *)to = pattern;
        }
        size &= 3u;
    }
    while (size-- != 0u) {
        *to++ = (char)value;
    }
    return destination;
}
