/* What a kernel's text needs of CUDA, for a C++ compiler. Threads run one after another. */
#include <math.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))

static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;

static int atomicAdd(int *to, int value) { return std::exchange(*to, *to + value); }
static int atomicMax(int *to, int value) { return std::exchange(*to, *to > value ? *to : value); }

template <class... Types, size_t... K>
void call(void (*kernel)(Types...), void **arguments, std::index_sequence<K...>) {
  kernel(*(Types *)arguments[K]...);
}

/* From the last to the first, since a card promises no order. */
template <class... Types>
void run(void (*kernel)(Types...), unsigned blocks, unsigned block, void **arguments) {
  blockDim.x = block;
  for (blockIdx.x = blocks; blockIdx.x--;)
    for (threadIdx.x = block; threadIdx.x--;)
      call(kernel, arguments, std::index_sequence_for<Types...>());
}

#define RUNNABLE(NAME) \
  extern "C" void run_##NAME(unsigned blocks, unsigned block, void **arguments) { \
    run(NAME, blocks, block, arguments); \
  }
