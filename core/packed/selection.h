/* The loops that pick the lowest of many scores. loops.h and loops_avx512.h each include them, with
   OWN naming their own mark_within. Counting has no branch and fills the lanes, so a few passes
   cost less than one partition. */

/* A key that has `rank` of the keys below it, where 0 < rank < count. */
PK_LOOP pk_key OWN(cut_keys)(const pk_key *keys, size_t count, size_t rank) {
    uint32_t lowest = UINT32_MAX, highest = 0;
    for (size_t i = 0; i < count; i++) {
        const uint32_t score = (uint32_t)(keys[i] >> 32);
        lowest = score < lowest ? score : lowest, highest = score > highest ? score : highest;
    }
    pk_key low = (pk_key)lowest << 32, high = (pk_key)highest << 32 | UINT32_MAX;
    size_t too_few = 0, too_many = count;
    for (int turn = 0; high - low > 1; turn++) {
        const pk_key share =
            turn % 3 == 2 ? 128 : 26 + 204 * (rank - too_few) / (too_many - too_few);
        const pk_key cut = low + (high - low < 256 ? (high - low) / 2 : (high - low) / 256 * share);
        size_t below = 0;
        for (size_t i = 0; i < count; i++) below += keys[i] < cut;
        if (below == rank) return cut;
        const int few = below < rank;
        low = few ? cut : low, too_few = few ? below : too_few;
        high = few ? high : cut, too_many = few ? too_many : below;
    }
    return low; /* keys that are not distinct, from a damaged file */
}

/* Gives each word a bit for each of its PK_MARKS scores, set for the lowest `wanted` and for up to
   half as many more, and returns how many are set. Ties may add to those. The scores are the bits
   of floats, which rise with their logarithm; all negative ones count as tied. None above `most`
   is marked, even if that leaves too few. */
PK_LOOP size_t OWN(mark_lowest)(const int32_t *scores, size_t words, size_t wanted, int32_t most,
                                uint32_t *marks) {
    if (most < INT32_MAX) {
        const size_t count = OWN(mark_within)(scores, words, most, marks);
        if (count <= wanted + wanted / 2) return count;
    }
    int32_t least[PK_MARKS], guess = 0;
    for (size_t i = 0; i < PK_MARKS; i++) least[i] = INT32_MAX;
    for (const int32_t *word = scores; word < scores + words * PK_MARKS; word += PK_MARKS)
        for (size_t i = 0; i < PK_MARKS; i++) least[i] = word[i] < least[i] ? word[i] : least[i];
    /* Some hundred scores lie below the highest of these. */
    for (size_t i = 0; i < PK_MARKS; i++) guess = least[i] > guess ? least[i] : guess;
    const int64_t aim = pk_bits(1.2f * (float)wanted);
    int64_t low = -1, high = most; /* too few lie within the one, enough within the other */
    for (int64_t cut = guess < most ? guess : most - 1, turn = 0; high - low > 1; turn++) {
        const size_t count = OWN(mark_within)(scores, words, (int32_t)cut, marks);
        if (count >= wanted && count <= wanted + wanted / 2) return count;
        *(count < wanted ? &low : &high) = cut;
        /* The count usually grows by about the fifth power of the cut. If not, halving finds it. */
        cut = turn < 6 ? cut + (aim - pk_bits((float)count + 1)) / 5 : (low + high) / 2;
        const int64_t margin = low >= 0 && high < most ? (high - low) / 4 + 1 : 1;
        cut = cut < low + margin ? low + margin : cut > high - margin ? high - margin : cut;
    }
    return OWN(mark_within)(scores, words, (int32_t)high, marks);
}
