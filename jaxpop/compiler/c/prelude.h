/* The few words in which CUDA and OpenCL differ. CUDA is compiled with --fmad=false. */
#ifdef __OPENCL_VERSION__
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#pragma OPENCL FP_CONTRACT OFF
#define KERNEL __kernel
#define INLINE static inline __attribute__((always_inline))
#define SUBROUTINE static __attribute__((noinline))
#define GLOBAL __global
#define TABLE __constant
#define THREAD ((i32)get_global_id(0))
#define ATOMIC_ADD atomic_add
#define ATOMIC_MAX atomic_max
typedef long i64;
typedef ulong u64;
#else
#define KERNEL extern "C" __global__
#define INLINE static __device__ __forceinline__
#define SUBROUTINE static __device__ __noinline__
#define GLOBAL
#define TABLE static __device__ const
#define THREAD ((i32)(blockIdx.x * blockDim.x + threadIdx.x))
#define ATOMIC_ADD atomicAdd
#define ATOMIC_MAX atomicMax
typedef long long i64;
typedef unsigned long long u64;
#endif

typedef signed char i8;
typedef short i16;
typedef int i32;
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef float f32;
typedef double f64;

#define VIEW(A, B) INLINE B A##_as_##B(A x) { union { A a; B b; } u; u.a = x; return u.b; }
VIEW(f32, u32) VIEW(u32, f32) VIEW(f64, u64) VIEW(u64, f64)

/* Threads that a GPU steps together. */
#define WARP 32
