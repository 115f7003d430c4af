/* All that CUDA's bindings look up in libcuda.so.1. They ask it for every other function. */
void *(*look_up)(const char *name);

int cuGetProcAddress_v2(const char *name, void **function, int version, unsigned long long flags,
                        int *status) {
  *function = look_up(name);
  if (status) *status = 0;
  return 0;
}
