/* What the peers use of <math.h>, for a TriCore compiler that has no C library. */
#ifndef PEER_MATH_H
#define PEER_MATH_H

#define INFINITY __builtin_inff()
#define NAN __builtin_nanf("")
#define isnan(x) ((x) != (x))
#define isfinite(x) (__builtin_fabsf(x) <= __FLT_MAX__)
#define fabs(x) __builtin_fabsf(x)
#define fabsf(x) __builtin_fabsf(x)

float sqrtf(float x);
float fmodf(float x, float y); /* named by code that no step reaches */

#endif
