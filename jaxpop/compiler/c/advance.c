/* Advance `count` rows by about `budget` operations each.

   Row `chosen[first + slot]` keeps its progress in its slot of `saved`, and is unchanged until it
   is done. A fresh launch takes the slots in order, and a later one those listed in `slots`. For
   each thread, `spent` gets the operations that it ran, negated if it paused. The four `totals`
   are cleared for the kernel that sums those up. */
KERNEL void advance(GLOBAL real *table, GLOBAL const real *header, GLOBAL const i32 *chosen,
                    i32 first, i32 count, i32 is_fresh, GLOBAL const i32 *slots,
                    GLOBAL u64 *saved, i32 budget, GLOBAL i32 *spent, GLOBAL i32 *totals) {
  if (THREAD >= count) return;
  if (THREAD == 0) totals[0] = totals[1] = totals[2] = totals[3] = 0;
  i32 slot = is_fresh ? THREAD : slots[THREAD];
  /* A warp's slots are interleaved, so that it writes neighbouring words. */
  saved += (i64)(slot / WARP) * (WARP * SAVED_WORDS) + slot % WARP;
  GLOBAL real *row = table + (i64)chosen[first + slot] * WIDTH;
  spent[THREAD] = update(row, header, saved, is_fresh ? 0 : (i32)saved[0], budget);
}
