/* The second step of a search: the fine codes, or the originals, rank the shortlist. */
#ifndef PK_RANKING_H
#define PK_RANKING_H

#include "progress.h"

#define FETCHED_TOGETHER 64 /* candidates */
#define FETCHED_AHEAD 4
#define ROUGH_SHARE 0.003f  /* of a squared distance; see choose_rounding */

/* From here on, a candidate is its leaf above its slot. */
static int find_leaves(pk_search *s) {
    for (size_t i = 0, leaf = 0; i < s->count; i++) {
        const size_t slot = pk_number(s->candidates[i]);
        if (!pk_leaf_holds(s->index, leaf, slot) &&
            !pk_leaf_holds(s->index, leaf = pk_leaf_of(s->index, slot), slot))
            return PK_BAD_LEAF;
        s->candidates[i] = (pk_key)leaf << 32 | slot;
    }
    return PK_OK;
}

static const uint8_t *fine_of(const pk_search *s, size_t i) {
    return pk_fine_at(s->index, s->candidates[i] >> 32, pk_number(s->candidates[i]));
}

static int starts_a_leaf(const pk_search *s, size_t i) {
    return !i || (s->candidates[i - 1] ^ s->candidates[i]) >> 32;
}

static void request_fine(const pk_search *s) {
    const size_t size = s->index->code.fine_size;
    pk_range pending = {0};
    for (size_t i = 0; i < s->count; i++) {
        const uint8_t *centre = pk_centre_tail(s->index, s->candidates[i] >> 32);
        if (starts_a_leaf(s, i)) pk_request(&pending, (pk_range){centre, centre + size});
        pk_request(&pending, (pk_range){fine_of(s, i), fine_of(s, i) + size});
    }
    pk_flush(&pending);
}

/* Draws the same bytes of some candidates' records into the cache, and of their leaves' centres if
   those are needed. It goes line by line, so that all of their pages are looked up at once. */
static void fetch_fine(const pk_search *s, size_t first, size_t last, const pk_part *part) {
    const pk_code *code = &s->index->code;
    const uint8_t *records[2 * FETCHED_TOGETHER];
    const int with_centres = part->stop > code->head;
    const size_t start = part->first ? part->planes_at : 0;
    const size_t end = pk_lesser(with_centres ? code->fine_size : part->end, start + 1024);
    size_t count = 0;
    for (size_t i = first; with_centres && i < last; i++) {
        records[count] = pk_centre_tail(s->index, s->candidates[i] >> 32);
        count += starts_a_leaf(s, i);
    }
    for (size_t i = 0; i < count; i++) pk_fetch_early(records[i]);
    for (size_t i = first; i < last; i++) records[count++] = fine_of(s, i);
    for (size_t at = start; at < end + 63; at += 64)
        for (size_t i = 0; i < count; i++) pk_fetch_early(records[i] + pk_lesser(at, end - 1));
}

/* Draws all that a candidate's part needs into the nearest cache. */
static void fetch_candidate(const pk_search *s, size_t i, const pk_part *part) {
    const pk_index *index = s->index;
    const size_t leaf = s->candidates[i] >> 32;
    const uint8_t *fine = fine_of(s, i), *tail = pk_centre_tail(index, leaf);
    pk_fetch(fine);
    pk_prefetch((pk_range){fine + part->planes_at, fine + part->end});
    if (!part->first) {
        const uint8_t *coarse = pk_coarse_at(index, leaf, pk_number(s->candidates[i]));
        const pk_centre centre = pk_centre_of(index, leaf);
        pk_fetch(coarse), pk_fetch(coarse + index->code.coarse_size - 1);
        for (size_t at = 0; at < 64; at += 32)
            pk_fetch(centre.first + at), pk_fetch(centre.second + at);
        pk_fetch(centre.second + 63);
    }
    if (part->stop > index->code.head) {
        pk_fetch(tail);
        pk_prefetch((pk_range){tail + part->planes_at, tail + part->end});
    }
}

/* Adds the squared distance within a part to each candidate's sum. */
static void add_part(pk_search *s, const pk_part *part, int fetched) {
    const pk_index *index = s->index;
    float *relative = NULL;
    for (size_t first = 0, leaves = 0; first < s->count; first += PK_TOGETHER) {
        if (first % FETCHED_TOGETHER == 0) {
            const size_t last = pk_lesser(first + FETCHED_TOGETHER, s->count);
            if (!fetched) fetch_fine(s, first, last, part);
            if (part->stop > index->code.head) pk_rotate_to(s, index->code.width);
        }
        const size_t count = pk_lesser(s->count - first, PK_TOGETHER);
        pk_row rows[PK_TOGETHER];
        for (size_t i = first; i < first + count; i++) {
            const size_t leaf = s->candidates[i] >> 32;
            if (i + FETCHED_AHEAD < s->count) fetch_candidate(s, i + FETCHED_AHEAD, part);
            if (starts_a_leaf(s, i)) {
                relative = s->relative + leaves++ % PK_TOGETHER * index->code.width;
                pk_add_centre(index, leaf, part, -1, s->rotated, relative);
            }
            const uint8_t *coarse = pk_coarse_at(index, leaf, pk_number(s->candidates[i]));
            rows[i - first] = (pk_row){coarse, fine_of(s, i), relative};
        }
        index->tree.kernels->add_distances(&index->code, part, rows, count, s->sums + first);
    }
}

/* Rotating the rest of the query takes half the work from rounder values. They are used if that
   moves even the nearest row's distance by far less than its code does. */
static void choose_rounding(pk_search *s) {
    const size_t width = s->index->code.width;
    float nearest = INFINITY;
    for (size_t i = 0; i < s->count; i++) {
        const float sum = s->sums[i] - pk_read_bf16(fine_of(s, i) + PK_ERROR_AT);
        nearest = sum < nearest ? sum : nearest;
    }
    if (pk_rough_error(s->fixed, width) < ROUGH_SHARE * nearest) pk_roughen(s->fixed, width);
}

/* A row's own error counts in its favour, so that a stored row always finds itself. */
static void drop_far(pk_search *s, size_t part) {
    const size_t rank = pk_greater(s->plan.k, PK_CURVE_K);
    if (s->count <= rank) return;
    for (size_t i = 0; i < s->count; i++) s->spare[i] = pk_key_of(s->sums[i], (uint32_t)i);
    const pk_key cut = s->index->tree.kernels->cut_keys(s->spare, s->count, rank);
    pk_key last = 0;
    for (size_t i = 0; i < s->count; i++) {
        const pk_key key = s->spare[i] < cut ? s->spare[i] : 0;
        last = key > last ? key : last;
    }
    /* A search that is asked to take more care is also slower to drop a row. */
    const float care = sqrtf((float)s->shortlist / (float)s->index->balance.shortlist);
    const float most = (1 + (s->index->cutoffs[part] - 1) * care) * pk_score(last);
    size_t kept = 0;
    for (size_t i = 0; i < s->count; i++) {
        const int far = s->sums[i] - pk_read_bf16(fine_of(s, i) + PK_ERROR_AT) > most;
        s->candidates[kept] = s->candidates[i], s->sums[kept] = s->sums[i];
        kept += !far;
    }
    s->count = kept;
}

/* Offers slots. Most of a distance lies in the first parts, so few rows need the last. */
static int rank_by_codes(pk_search *s, int in_parts) {
    const pk_index *index = s->index;
    const pk_code *code = &index->code;
    if (find_leaves(s) != PK_OK) return PK_BAD_LEAF;
    if (s->cold) request_fine(s);
    memset(s->sums, 0, s->count * sizeof *s->sums);
    if (!in_parts) add_part(s, &code->whole, 0);
    for (size_t part = 0; in_parts && part < code->part_count; part++) {
        add_part(s, code->parts + part, part > 1);
        if (part + 1 < code->part_count) drop_far(s, part);
        if (!part && s->finished < code->width && !s->plan.mask) choose_rounding(s);
    }
    for (size_t i = 0; i < s->count; i++) {
        const size_t slot = pk_number(s->candidates[i]);
        if (rsr_offer(&s->nearest, pk_corrected(s->sums[i], fine_of(s, i)), (int64_t)slot))
            pk_fetch(index->positions + slot);
    }
    return PK_OK;
}

/* Offers positions. */
static int rank_by_originals(pk_search *s) {
    const pk_index *index = s->index;
    uint32_t batch[RSR_BATCH];
    for (size_t done = 0, size; done < s->count; done += size) {
        size = pk_lesser(s->count - done, RSR_BATCH);
        for (size_t i = 0; i < size; i++)
            if ((batch[i] = index->positions[pk_number(s->candidates[done + i])]) >= index->rows)
                return PK_BAD_ROW;
        if (s->cold) rsr_request(&index->originals, batch, size);
        rsr_rank(&s->nearest, index->distance, s->query, &index->originals, batch, size, 0);
    }
    return PK_OK;
}

static int rank_candidates(pk_search *s, int in_parts) {
    return s->index->fine ? rank_by_codes(s, in_parts) : rank_by_originals(s);
}

static int rank_every_row(pk_search *s) {
    const pk_index *index = s->index;
    const rsr_plan *plan = &s->plan;
    const size_t count = plan->listed ? plan->eligible : index->rows;
    int status = PK_OK;
    for (size_t at = 0; status == PK_OK && at < count; status = rank_candidates(s, 0))
        for (s->count = 0; at < count && s->count < 64; at++) {
            const size_t slot = plan->listed ? plan->listed[at] : at;
            if (plan->mask && !plan->listed) {
                if (index->positions[slot] >= index->rows) return PK_BAD_ROW;
                if (!rsr_allows(plan->mask, index->positions[slot])) continue;
            }
            s->candidates[s->count++] = slot;
        }
    return status;
}

static int slots_to_positions(const pk_search *s, int64_t *hits) {
    const pk_index *index = s->index;
    pk_range pending = {0};
    for (size_t i = 0; s->cold && i < s->plan.k; i++) {
        const uint8_t *position = (const uint8_t *)(index->positions + hits[i]);
        pk_request(&pending, (pk_range){position, position + sizeof(uint32_t)});
    }
    pk_flush(&pending);
    for (size_t i = 0; i < s->plan.k; i++)
        if ((hits[i] = index->positions[hits[i]]) >= (int64_t)index->rows) return PK_BAD_ROW;
    return PK_OK;
}

#endif
