/* The straight walk, with one walker in each lane of a vector. It is compiled once for each instruction set.
 *
 * Each step of one path waits for the step before, so a single path leaves most of the processor idle. Whether a job
 * finds the system empty, or is admitted, cannot be predicted, so each choice is a mask and not a branch. No step mixes
 * lanes or fuses a product with a sum: every instruction set then gives the same bits.
 *
 * The including file defines KERNEL, INLINE, the type `vec`, and these: all, gather, store, add, sub, mul,
 * most; the masks below, at_most, either; and when(mask, a), unless(mask, a), pick(mask, a, b).
 * It also defines the type `streams`, which holds a generator in each lane, with load_streams, store_streams and
 * exponentials. */

#define FIELDS (sizeof(sim_sums) / sizeof(double))
#define SUM(field) totals[offsetof(sim_sums, field) / sizeof(double)]
#define ADD_TO(field, term) SUM(field) = add(SUM(field), term)

typedef struct {
    vec left, lost_work;
    vec admitted, whole; /* masks */
} jumps;

/* The twin of apply_policy in simulate.c. */
INLINE jumps apply_policies(sim_entry entry, vec found, vec work, vec limit) {
    vec total = add(found, work);
    if (entry == SIM_ALL) {
        vec always = at_most(all(0), all(0));
        return (jumps){total, all(0), always, always};
    }
    vec reach = mul(limit, all(1 + SIM_TIE));
    vec short_of = mul(limit, all(1 - SIM_TIE));
    if (entry == SIM_IMPATIENCE) {
        vec admitted = at_most(found, reach);
        vec left = pick(below(found, short_of), total, pick(admitted, add(limit, work), found));
        return (jumps){left, unless(admitted, work), admitted, admitted};
    }
    vec whole = at_most(total, reach);
    vec admitted = entry == SIM_COMPLETE ? whole : either(whole, below(found, short_of));
    vec left = pick(below(total, short_of), total, pick(admitted, limit, found));
    vec lost_work = unless(whole, pick(admitted, sub(total, limit), work));
    return (jumps){left, lost_work, admitted, whole};
}

/* Levels wait here to be counted one lane at a time, so that the cache need hold only one lane's bins. */
#define WAITING 512
typedef struct {
    double found[WAITING][SIM_LANES], left[WAITING][SIM_LANES], admitted[WAITING][SIM_LANES];
    size_t count;
} uncounted;

/* A KERNEL, since older instructions run at a fraction of their speed in the midst of AVX code. */
KERNEL void count_in_bins(sim_walker *const *walkers, size_t lanes, uncounted *levels) {
    for (size_t lane = 0; lane < lanes; lane++)
        for (size_t i = 0; i < levels->count; i++)
            sim_count_levels(walkers[lane], levels->found[i][lane], levels->left[i][lane],
                             levels->admitted[i][lane] > 0);
    levels->count = 0;
}

INLINE void walk_case(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums, sim_entry entry,
                      int is_lean) {
    const sim_walker *model = walkers[0];
    const int has_bins = !is_lean && model->bins;
    const int draws_gaps = is_lean || model->gap_stream, draws_works = is_lean || model->work_stream;

    /* Lanes without a walker repeat the first, and are thrown away. */
    const double *gaps[SIM_LANES] = {0}, *works[SIM_LANES] = {0}, *limits[SIM_LANES];
    const double *levels[SIM_LANES], *highests[SIM_LANES], *sums_so_far[SIM_LANES];
    sim_bit_generator gap_generators[SIM_LANES] = {{0}}, work_generators[SIM_LANES] = {{0}};
    size_t limit_stride = 0;
    for (size_t lane = 0; lane < SIM_LANES; lane++) {
        size_t own = lane < lanes ? lane : 0;
        const sim_walker *w = walkers[own];
        if (draws_gaps) gap_generators[lane] = *w->gap_stream;
        else gaps[lane] = w->gaps + w->next;
        if (draws_works) work_generators[lane] = *w->work_stream;
        else works[lane] = w->works + w->next;
        limits[lane] = w->limits + w->next * w->limit_stride;
        limit_stride |= w->limit_stride; /* a block of a single draw has stride 0, and then `count` is 1 */
        levels[lane] = &w->level;
        highests[lane] = &w->highest;
        sums_so_far[lane] = (const double *)sums[own];
    }
    /* The totals carry on from where they were, so their rounding does not depend on where a call ends. */
    vec totals[FIELDS];
    for (size_t field = 0; field < FIELDS; field++) totals[field] = gather(sums_so_far, field);
    vec level = gather(levels, 0);
    vec highest = gather(highests, 0);
    streams gap_streams = load_streams(gap_generators, lanes), work_streams = load_streams(work_generators, lanes);
    uncounted waiting;
    waiting.count = 0;

    const double slowness = model->slowness;
    const vec speed = all(model->speed), gap_scale = all(model->gap_scale), work_scale = all(model->work_scale);
    const vec fixed_limit = gather(limits, 0), prompt_level = all(model->prompt_level);
    const vec one = all(1), over = all(1 + SIM_TIE);
    for (size_t i = 0; i < count; i++) {
        vec gap = mul(draws_gaps ? exponentials(&gap_streams) : gather(gaps, i), gap_scale);
        vec work = mul(draws_works ? exponentials(&work_streams) : gather(works, i), work_scale);
        vec drop = mul(gap, speed);
        vec busy = below(mul(drop, over), level);
        vec found = when(busy, sub(level, drop));
        jumps j = apply_policies(entry, found, work, limit_stride ? gather(limits, i) : fixed_limit);

        vec level_squared = mul(level, level), found_squared = mul(found, found);
        vec unused_drop = when(below(mul(level, over), drop), sub(drop, level));
        vec admitted = when(j.admitted, one);
        ADD_TO(time, gap);
        ADD_TO(idle_time, mul(unused_drop, all(slowness)));
        ADD_TO(area, mul(sub(level_squared, found_squared), all(slowness / 2)));
        ADD_TO(admitted, admitted);
        ADD_TO(losses, unless(j.whole, one));
        ADD_TO(found_empty, unless(busy, one));
        ADD_TO(prompt, when(at_most(found, prompt_level), admitted));
        ADD_TO(offered_work, work);
        ADD_TO(lost_work, j.lost_work);
        ADD_TO(found, found);
        ADD_TO(found_squares, found_squared);
        ADD_TO(found_by_admitted, when(j.admitted, found));
        ADD_TO(left_by_admitted, when(j.admitted, j.left));
        if (has_bins) {
            ADD_TO(square_area, mul(sub(mul(level_squared, level), mul(found_squared, found)), all(slowness / 3)));
            store(waiting.found[waiting.count], found);
            store(waiting.left[waiting.count], j.left);
            store(waiting.admitted[waiting.count], admitted);
            if (++waiting.count == WAITING) count_in_bins(walkers, lanes, &waiting);
        }
        level = j.left;
        highest = most(highest, level);
    }
    count_in_bins(walkers, lanes, &waiting);
    store_streams(gap_generators, gap_streams);
    store_streams(work_generators, work_streams);
    ADD_TO(arrivals, all((double)count));
    SUM(server_time) = SUM(time);

    double values[FIELDS][SIM_LANES], last_levels[SIM_LANES], highest_levels[SIM_LANES];
    for (size_t field = 0; field < FIELDS; field++) store(values[field], totals[field]);
    store(last_levels, level);
    store(highest_levels, highest);
    for (size_t lane = 0; lane < lanes; lane++) {
        for (size_t field = 0; field < FIELDS; field++) ((double *)sums[lane])[field] = values[field][lane];
        walkers[lane]->level = last_levels[lane];
        walkers[lane]->highest = highest_levels[lane];
        walkers[lane]->next += count;
        if (draws_gaps) *walkers[lane]->gap_stream = gap_generators[lane];
        if (draws_works) *walkers[lane]->work_stream = work_generators[lane];
    }
}

/* A lean walk draws everything as it goes and keeps no bins, so a test in its loop would be a fair share of its time.
 * Constant arguments give each such case a loop of its own. */
KERNEL void walk(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums) {
    const sim_walker *model = walkers[0];
    int is_lean = !model->bins && model->gap_stream && model->work_stream;
    if (!is_lean) walk_case(walkers, lanes, count, sums, model->entry, 0);
    else if (model->entry == SIM_ALL) walk_case(walkers, lanes, count, sums, SIM_ALL, 1);
    else if (model->entry == SIM_IMPATIENCE) walk_case(walkers, lanes, count, sums, SIM_IMPATIENCE, 1);
    else walk_case(walkers, lanes, count, sums, model->entry, 1);
}
