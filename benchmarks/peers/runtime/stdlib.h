/* The peers include this for size_t and NULL. None of them uses the heap. */
#include <stddef.h>
