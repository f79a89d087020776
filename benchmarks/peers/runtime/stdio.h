/* The peers include this, and print nothing. */
#include <stddef.h>
