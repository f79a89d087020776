/* uint32_t. A GCC that was built without a C library may have no stdint.h, but it knows the type. */
#ifndef CERTMPC_HARNESS_TYPES_H
#define CERTMPC_HARNESS_TYPES_H

#if defined(__has_include) && defined(__UINT32_TYPE__)
#if !__has_include(<stdint.h>)
#define HARNESS_NO_STDINT
#endif
#endif

#ifdef HARNESS_NO_STDINT
typedef __UINT32_TYPE__ uint32_t;
#else
#include <stdint.h>
#endif

#endif
