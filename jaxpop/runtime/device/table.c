/* Moving rows in and out of a table, and keeping them in queues. No model is compiled in. */

KERNEL void clear(GLOBAL real *table, i32 width, i32 count, GLOBAL i32 *chosen, GLOBAL i32 *keys) {
  if (THREAD >= count) return;
  for (i32 k = 0; k < width; k++) table[(i64)THREAD * width + k] = 0;
  chosen[THREAD] = THREAD;
  keys[THREAD] = 0;
}

/* Set `columns` columns of every row, from `left` on, to values that are given one column after
   another: a value for each row, or with no step one for all. */
KERNEL void put(GLOBAL real *table, i32 width, i32 count, i32 left, i32 columns,
                GLOBAL const real *values, i32 step) {
  if (THREAD >= count) return;
  for (i32 k = 0; k < columns; k++)
    table[(i64)THREAD * width + left + k] = values[step ? (i64)k * count + THREAD : k];
}

/* Copy those columns, one after another, of every `step`-th chosen row; with no step, of all. */
KERNEL void take(GLOBAL const real *table, i32 width, i32 count, i32 left, i32 columns,
                 GLOBAL real *values, GLOBAL const i32 *chosen, i32 step) {
  if (THREAD >= count) return;
  GLOBAL const real *row = table + (i64)(step ? chosen[THREAD * step] : THREAD) * width + left;
  for (i32 k = 0; k < columns; k++) values[(i64)k * count + THREAD] = row[k];
}

INLINE i32 bit_length(i64 n) {
  i32 length = 0;
  for (; n > 0; n >>= 1) length++;
  return length;
}

/* A row's queue, by the bits in its length and then by its stage; and within that its class,
   which is its effort in half octaves. */
INLINE i32 key_of(GLOBAL const real *row) {
  i32 stage = (i32)row[STAGE_COLUMN], bits = bit_length((i64)row[LENGTH_COLUMN]);
  if (stage == DONE || stage < 0 || stage >= STAGES) return DONE_KEY;
  i64 effort = (i64)row[EFFORT_COLUMN];
  i32 rank = bit_length(effort * effort);
  return ((bits < ROUNDS ? bits : ROUNDS - 1) * STAGES + stage) * CLASSES
         + (rank < CLASSES ? rank : CLASSES - 1);
}

/* `counters` has the totals of a launch; from CHOSEN on, the rows chosen so far in each class; and
   from COUNTS on, the rows with each key. */
INLINE void requeue_row(GLOBAL const real *table, i32 width, i32 row, GLOBAL i32 *keys,
                        GLOBAL i32 *counters) {
  i32 old = keys[row], key = keys[row] = key_of(table + (i64)row * width);
  if (key == old) return;
  ATOMIC_ADD(counters + COUNTS + old, -1);
  ATOMIC_ADD(counters + COUNTS + key, 1);
}

KERNEL void requeue(GLOBAL const real *table, i32 width, i32 count, GLOBAL i32 *keys,
                    GLOBAL i32 *counters) {
  if (THREAD < count) requeue_row(table, width, THREAD, keys, counters);
}

/* After a launch of `advance`, requeue the rows that are done and list the slots that paused.
   The totals are those slots' count, the most operations of a thread, and in units of
   2^UNIT_BITS the operations that were run and that the warps had room for. */
KERNEL void tally(GLOBAL const real *table, i32 width, GLOBAL const i32 *chosen, i32 first,
                  i32 count, i32 is_fresh, GLOBAL const i32 *slots, GLOBAL const i32 *spent,
                  GLOBAL i32 *paused, GLOBAL i32 *keys, GLOBAL i32 *counters) {
  if (THREAD >= count) return;
  if (spent[THREAD] > 0)
    requeue_row(table, width, chosen[first + (is_fresh ? THREAD : slots[THREAD])], keys, counters);
  if (THREAD == 0)
    for (i32 k = 0; k < CLASSES; k++) counters[CHOSEN + k] = 0;
  if (THREAD % WARP) return;
  i32 end = THREAD + WARP < count ? THREAD + WARP : count, pauses = 0, most = 0;
  i64 sum = 0;
  for (i32 k = THREAD; k < end; k++) {
    i32 own = spent[k] < 0 ? -spent[k] : spent[k];
    pauses += spent[k] < 0;
    most = own > most ? own : most;
    sum += own;
  }
  i32 place = pauses ? ATOMIC_ADD(counters, pauses) : 0;
  for (i32 k = THREAD; k < end; k++)
    if (spent[k] < 0) paused[place++] = is_fresh ? k : slots[k];
  ATOMIC_MAX(counters + 1, most);
  ATOMIC_ADD(counters + 2, (i32)(sum >> UNIT_BITS));
  ATOMIC_ADD(counters + 3, (i32)((i64)most * WARP >> UNIT_BITS));
}

/* Choose the rows with keys from `low` below `high`: class by class, if those are one queue's.
   A thread takes a run of rows at once, so that neighbours, which are alike, share a warp. */
KERNEL void choose(GLOBAL const i32 *keys, i32 count, i32 low, i32 high, GLOBAL i32 *counters,
                   GLOBAL i32 *chosen) {
  i32 row = THREAD * WARP, end = row + WARP < count ? row + WARP : count;
  while (row < end) {
    i32 key = keys[row], next = row + 1;
    while (next < end && keys[next] == key) next++;
    if (key >= low && key < high) {
      i32 rank = high - low == CLASSES ? key - low : 0;
      i32 place = ATOMIC_ADD(counters + CHOSEN + rank, next - row);
      for (i32 k = 0; k < rank; k++) place += counters[COUNTS + low + k];
      while (row < next) chosen[place++] = row++;
    }
    row = next;
  }
}
