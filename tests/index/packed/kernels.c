/* Encodes and searches one small index with each kernel that this processor runs, under both forms
   of the rotation. They must agree with the scalar one: AVX-512 closely, the others in every byte.
   The digest that is printed must agree between processors. */
#include <stdio.h>

#include "packed/packed.h"

#define REQUIRE(condition) \
    if (!(condition)) printf("line %d: %s\n", __LINE__, #condition), exit(1)

enum { DIMENSION = 540, WIDTH = 544, SPANS = 7, MIRRORS = 40, LEAVES = 24, LEAF = 11, K = 5 };
enum { ROWS = LEAVES * LEAF, QUERIES = 30 };

static const pk_span spans[SPANS] = {{0, 32, 7},    {32, 32, 6},   {64, 64, 5}, {128, 128, 4},
                                     {256, 128, 3}, {384, 128, 2}, {512, 32, 1}};
static float vectors[ROWS + QUERIES][DIMENSION], mean[DIMENSION], weights[PK_MAX_HEAD];
static int8_t normals[MIRRORS * WIDTH];
static pk_pivot pivots[MIRRORS];
static pk_half heads[LEAVES][PK_MAX_HEAD];

typedef struct {
    uint8_t coarse[(ROWS + PK_CENTRE_RECORDS * LEAVES + PK_OVERREAD) * (PK_MAX_HEAD / 4 + 4)];
    uint8_t fine[(ROWS + LEAVES) * 256];
    int64_t rows[QUERIES + 1][K];
    float distances[QUERIES + 1][K], restored[WIDTH];
} outcome;

static uint32_t draw(void) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 40);
}

static float noise(void) { return (float)draw() / (1 << 23) - 1; }

static pk_basis make_basis(void) {
    static float whole[MIRRORS][WIDTH];
    const pk_basis basis = {DIMENSION, WIDTH,  MIRRORS, SPANS, mean,
                            normals,   pivots, spans,   NULL,  NULL};
    for (size_t j = 0; j < MIRRORS; j++) {
        whole[j][j] = pivots[j].element = 900;
        for (size_t i = j + 1; i < DIMENSION; i++)
            whole[j][i] = normals[pk_normal_at(&basis, j - j % PK_SET) +
                                  (i - j / PK_BLOCK * PK_BLOCK) * PK_SET + j % PK_SET] =
                (int8_t)(noise() * 127);
    }
    for (size_t j = 0; j < MIRRORS; j++) {
        for (size_t other = 0; other < PK_SET; other++)
            for (size_t i = 0; i < WIDTH; i++)
                pivots[j].overlaps[other] += whole[j][i] * whole[j / PK_SET * PK_SET + other][i];
        pivots[j].factor = 2 / pivots[j].overlaps[j % PK_SET];
    }
    return basis;
}

/* The same rotation, rounded to a matrix of bytes. */
static pk_basis as_matrix(pk_basis basis) {
    static uint8_t matrix[WIDTH * WIDTH];
    static float scales[WIDTH], columns[WIDTH][WIDTH], axis[DIMENSION];
    for (size_t j = 0; j < DIMENSION; j++) {
        memcpy(axis, mean, sizeof axis);
        axis[j] += 1;
        pk_rotate(pk_kernels_for(rsr_best_kernel() > 0), &basis, axis, 1, WIDTH, columns[j], NULL);
        for (size_t i = 0; i < WIDTH; i++) scales[i] = fmaxf(scales[i], fabsf(columns[j][i]) / 127);
    }
    for (size_t i = 0; i < WIDTH; i++)
        for (size_t j = 0; j < WIDTH; j++)
            matrix[i / 32 * 32 * WIDTH + j / 4 * 128 + i % 32 * 4 + j % 4] =
                (uint8_t)(128 + lrintf(columns[j][i] / scales[i]));
    basis.matrix = matrix, basis.scales = scales;
    return basis;
}

static void run(const pk_kernels *kernels, pk_basis basis, size_t head, outcome *out) {
    static const pk_node nodes[] = {{{0, 3}, 0.5f}, {{2, 5}, -0.25f}};
    static float residuals[8][WIDTH], rotated[8][WIDTH], rest[8 * WIDTH];
    static pk_half summaries[LEAVES * PK_MAX_HEAD / 2];
    static uint32_t starts[LEAVES + 1], numbers[ROWS];
    static uint64_t room[16384] __attribute__((aligned(64)));
    pk_index index = {.basis = basis,
                      .rows = ROWS,
                      .unit = 0.125f,
                      .growth = 0.1f,
                      .starts = starts,
                      .cutoffs = {1.5f, 1.2f},
                      .balance = {ROWS / 2, 3 * K},
                      .code = {.width = WIDTH,
                               .head = head,
                               .span_count = SPANS,
                               .spans = spans,
                               .weights = weights},
                      .tree = {kernels, summaries, NULL, nodes, LEAVES, head / 2, 3},
                      .positions = numbers,
                      .coarse = out->coarse,
                      .fine = out->fine};
    pk_measure(&index.code);
    memset(out, 0, sizeof *out);
    for (uint32_t row = 0; row < ROWS; row++) numbers[row] = row;
    for (uint32_t leaf = 0; leaf <= LEAVES; leaf++) starts[leaf] = leaf * LEAF;
    for (size_t leaf = 0; leaf < LEAVES; leaf++) {
        memcpy(summaries + leaf * head / 2, heads[leaf], head);
        memcpy((void *)pk_leaf_range(&index, leaf).start, heads[leaf] + head / 2, head);
        for (size_t first = starts[leaf]; first < starts[leaf + 1]; first += 8) {
            const size_t count = starts[leaf + 1] - first < 8 ? starts[leaf + 1] - first : 8;
            pk_rotate(kernels, &basis, vectors[first], count, WIDTH, rotated[0], rest);
            for (size_t i = 0; i < count; i++)
                pk_add_centre(&index, leaf, &index.code.whole, -1, rotated[i], residuals[i]);
            kernels->encode(&index.code, residuals[0], count,
                            (uint8_t *)pk_coarse_at(&index, leaf, first),
                            (uint8_t *)pk_fine_at(&index, leaf, first), rest);
        }
    }
    for (size_t query = 0; query <= QUERIES; query++) {
        const pk_setting setting = {query ? ROWS / 2 : ROWS, 3 * K};
        REQUIRE(rsr_packed_trial_size(&index, K, setting) <= sizeof room);
        REQUIRE(rsr_packed_trial(&index, K, setting, vectors[ROWS - 1 + query], NULL, room,
                                 out->rows[query], out->distances[query], NULL) == RSR_OK);
    }
    REQUIRE(out->rows[0][0] == ROWS - 1 && out->distances[0][0] == 0);
    REQUIRE(rsr_packed_decode(&index, &numbers[40], 1, out->restored, rest, NULL) == RSR_OK);
    pk_unrotate(kernels, &basis, out->restored, rest);
    for (size_t i = 0; i < DIMENSION; i++) REQUIRE(fabsf(out->restored[i] - vectors[40][i]) < 0.6f);
}

static void compare(int kernel, const outcome *found, const outcome *scalar) {
    if (strcmp(rsr_kernel_name(kernel), "avx512")) {
        REQUIRE(memcmp(found, scalar, sizeof *found) == 0);
        return;
    }
    REQUIRE(memcmp(found->rows, scalar->rows, sizeof found->rows) == 0);
    for (size_t query = 0; query <= QUERIES; query++)
        for (size_t i = 0; i < K; i++)
            REQUIRE(fabsf(found->distances[query][i] - scalar->distances[query][i]) < 1e-2f);
    for (size_t i = 0; i < DIMENSION; i++)
        REQUIRE(fabsf(found->restored[i] - scalar->restored[i]) < 1e-3f);
}

/* The loops over whole numbers, which every kernel must get exactly right. */
static void check_integers(const pk_kernels *kernels, const pk_basis *matrix) {
    enum { BUCKETS = 3, PLACES = BUCKETS * PK_BUCKET, WANTED = 20 };
    int16_t sketches[PLACES * PK_SKETCH], point[PK_SKETCH];
    int32_t scores[PLACES];
    uint32_t marks[BUCKETS];
    pk_key keys[PLACES];
    for (size_t i = 0; i < PLACES * PK_SKETCH; i++)
        sketches[i] = (int16_t)(noise() * PK_MOST_SKETCHED);
    for (size_t i = 0; i < PK_SKETCH; i++) point[i] = i % 2 ? PK_MOST_SKETCHED : -PK_MOST_SKETCHED;
    kernels->score_sketches(sketches, BUCKETS, point, scores);
    const size_t counted = kernels->mark_lowest(scores, BUCKETS, WANTED, INT32_MAX, marks);
    int32_t highest_marked = 0, lowest_unmarked = INT32_MAX, marked = 0;
    for (size_t place = 0; place < PLACES; place++) {
        const size_t bucket = place / PK_BUCKET, leaf = place % PK_BUCKET;
        int32_t sum = 0;
        for (size_t i = 0; i < PK_SKETCH; i++) {
            const int32_t gap =
                point[i] -
                sketches[(bucket * PK_SKETCH + i / 2 * 2) * PK_BUCKET + 2 * leaf + i % 2];
            sum += gap * gap;
        }
        REQUIRE(pk_float((uint32_t)scores[place]) == (float)sum);
        if (marks[bucket] >> leaf & 1)
            marked++, highest_marked = sum > highest_marked ? sum : highest_marked;
        else lowest_unmarked = sum < lowest_unmarked ? sum : lowest_unmarked;
        keys[place] = pk_key_of(place % 3 ? noise() : 0.5f, (uint32_t)place);
    }
    REQUIRE(marked >= WANTED && marked <= WANTED * 3 / 2 && highest_marked < lowest_unmarked);
    REQUIRE(counted == (size_t)marked);
    for (size_t rank = 1; rank < PLACES; rank++)
        REQUIRE(pk_move_below(keys, PLACES, kernels->cut_keys(keys, PLACES, rank)) == rank);

    pk_fixed fixed;
    uint32_t sums[2][WIDTH];
    for (size_t i = 0; i < WIDTH; i++)
        fixed.values[i] = (int16_t)(i < 64 ? PK_MAX_FIXED : noise() * PK_MAX_FIXED);
    pk_roughen(&fixed, WIDTH);
    for (int rough = 0; rough < 2; rough++)
        kernels->multiply(matrix->matrix, fixed.values, WIDTH, WIDTH, rough, sums[rough]);
    REQUIRE(memcmp(sums[0], sums[1], sizeof sums[0]) == 0);
}

/* Scores that defeat the guess at a cut: ties, negative ones, and a range of many octaves. */
static void check_marks(const pk_kernels *kernels) {
    enum { WORDS = 9, PLACES = WORDS * PK_MARKS };
    int32_t scores[PLACES];
    uint32_t marks[WORDS];
    for (int kind = 0; kind < 5; kind++) {
        for (size_t i = 0; i < PLACES; i++) {
            const float kinds[] = {3, noise(), (float)(i % 3), ldexpf(1, (int)(100 * noise())),
                                   i % 2 ? NAN : 1000 + noise()};
            scores[i] = (int32_t)pk_bits(kinds[kind]);
        }
        for (size_t wanted = 1; wanted <= PLACES; wanted++) {
            const size_t counted = kernels->mark_lowest(scores, WORDS, wanted, INT32_MAX, marks);
            int64_t highest_marked = INT64_MIN, lowest_unmarked = INT64_MAX;
            size_t marked = 0;
            for (size_t i = 0; i < PLACES; i++) {
                const int is_marked = marks[i / PK_MARKS] >> i % PK_MARKS & 1;
                marked += is_marked;
                if (is_marked && scores[i] > highest_marked) highest_marked = scores[i];
                if (!is_marked && scores[i] < lowest_unmarked) lowest_unmarked = scores[i];
            }
            REQUIRE(counted == marked && marked >= wanted && highest_marked < lowest_unmarked);
            if (highest_marked < 0) continue;
            REQUIRE(kernels->mark_lowest(scores, WORDS, PLACES, highest_marked, marks) == marked);
            REQUIRE(kernels->mark_lowest(scores, WORDS, wanted / 2 + 1, highest_marked, marks) >
                    wanted / 2);
        }
    }
}

int main(void) {
    static outcome scalar, best;
    for (size_t i = 0; i < DIMENSION; i++) mean[i] = noise() / 4;
    for (size_t row = 0; row < ROWS + QUERIES; row++)
        for (size_t i = 0; i < DIMENSION; i++) vectors[row][i] = noise();
    for (size_t i = 0; i < PK_MAX_HEAD; i++) {
        weights[i] = 1 - (float)(i / PK_GROUP) / 16;
        /* Halves of either sign below 2, subnormal ones among them. */
        for (size_t leaf = 0; leaf < LEAVES; leaf++) heads[leaf][i] = (pk_half)(draw() & 0xbfff);
    }
    const pk_basis reflections = make_basis(), matrix = as_matrix(reflections);
    uint64_t digest = 0;
    for (size_t head = PK_GROUP; head <= PK_MAX_HEAD; head *= 2) {
        const pk_basis basis = head == 2 * PK_GROUP ? reflections : matrix;
        run(pk_kernels_for(RSR_SCALAR), basis, head, &scalar);
        for (int kernel = 1; kernel <= rsr_best_kernel(); kernel++) {
            run(pk_kernels_for(kernel), basis, head, &best);
            compare(kernel, &best, &scalar);
        }
        for (size_t i = 0; i < sizeof scalar; i++) digest = digest * 31 + ((uint8_t *)&scalar)[i];
    }
    for (int kernel = 0; kernel <= rsr_best_kernel(); kernel++)
        check_integers(pk_kernels_for(kernel), &matrix), check_marks(pk_kernels_for(kernel));
    printf("%s %016llx\n", rsr_kernel_name(rsr_best_kernel()), (unsigned long long)digest);
}
