/* Checks this processor's kernels and the scalar ones against doubles, then a forest on each. */
#include <stdio.h>

#include "forest/grow.h"

#define REQUIRE(condition) \
    if (!(condition)) printf("line %d: %s\n", __LINE__, #condition), exit(1)

enum { ROWS = 1000, DIMENSION = 150, LEAF = 16, SLOTS = 63, BITS = 10, K = 5 };

static float values[ROWS * DIMENSION];

static int close_to(double found, double expected, double scale) {
    return fabs(found - expected) <= 1e-5 * scale;
}

static void check_distance(rsr_distance_fn distance, const float *x, const float *y, size_t d,
                           double expected) {
    const float whole = distance(x, y, d, INFINITY);
    REQUIRE(close_to(whole, expected, expected));
    REQUIRE(distance(x, y, d, whole) == whole);
    const float abandoned = distance(x, y, d, whole / 8);
    REQUIRE(abandoned > whole / 8 && abandoned <= whole);
    REQUIRE(d < 4 * RSR_STRETCH || abandoned < whole);
}

static void check_kernels(rsr_distances kernels) {
    for (size_t d = 1; d <= 4096; d += d < 300 ? 1 : 73) {
        const float *x = values + d % 7, *a = values + 5001, *b = values + 10002;
        double squared = 0, manhattan = 0, along = 0, length2 = 0;
        for (size_t i = 0; i < d; i++) {
            const double u = (double)x[i] - a[i], w = (double)b[i] - a[i];
            squared += u * u, manhattan += fabs(u), along += u * w, length2 += w * w;
        }
        check_distance(kernels.squared, x, a, d, squared);
        check_distance(kernels.manhattan, x, a, d, manhattan);
        const rsr_projection p = kernels.project(x, a, b, d);
        REQUIRE(close_to(p.along, along, sqrt(squared * length2)));
        REQUIRE(close_to(p.length2, length2, length2));
    }
}

/* A tree grown with one set of kernels must give the same hits under the other. */
static void check_forest(int grown, int other) {
    static rsr_node nodes[SLOTS];
    static uint32_t order[ROWS];
    uint8_t list[ROWS * BITS / 8 + 8] = {0}, stop = 0;
    rsr_grower g = {.vectors = {values, ROWS, DIMENSION},
                    .kernels = rsr_distances_for(grown),
                    .leaf_size = LEAF,
                    .candidates = 4,
                    .stop = &stop,
                    .nodes = nodes,
                    .order = order};
    for (uint32_t row = 0; row < ROWS; row++) order[row] = row;
    REQUIRE(rsr_reserve(&g, ROWS));
    rsr_grow(&g, 0, 0, ROWS, 1);
    rsr_release(&g);
    for (size_t at = 0; at < ROWS; at++) rsr_list_set(list, BITS, at, order[at]);
    for (size_t row = 0; row < ROWS; row += 50) {
        int64_t rows[2][K], efforts[1] = {0};
        for (int turn = 0; turn < 2; turn++) {
            static uint64_t scratch[1 << 12];
            rsr_forest f;
            rsr_shape_forest(&f, g.vectors, 1, LEAF, 0, turn ? other : grown);
            REQUIRE(f.slots == SLOTS && f.bits == BITS && f.list_bytes <= sizeof list);
            f.nodes = nodes, f.lists = list;
            const rsr_layout layout = rsr_forest_layout(&f);
            const rsr_plan plan = {.k = K, .effort = 99, .eligible = ROWS};
            float distances[K];
            REQUIRE(layout.scratch_size(&f, &plan) <= sizeof scratch);
            REQUIRE(!layout.search(&f, &plan, rsr_row(&f.vectors, row), scratch, rows[turn],
                                   distances, NULL));
            REQUIRE(rows[turn][0] == (int64_t)row && distances[0] == 0);
            /* Calibration must not count a row as its own neighbour. */
            REQUIRE(rsr_trace(&f, row, 0, 200, efforts, 1) && efforts[0] == 0);
        }
        REQUIRE(memcmp(rows[0], rows[1], sizeof rows[0]) == 0);
    }
}

int main(void) {
    uint64_t state = 1;
    for (size_t i = 0; i < ROWS * DIMENSION; i++)
        values[i] = 100 + (float)(rsr_random(&state) >> 40) / (1 << 24);
    const rsr_distances best = rsr_distances_for(rsr_best_kernel());
    const rsr_distances scalar = rsr_distances_for(RSR_SCALAR);
    REQUIRE((best.squared == scalar.squared) == (rsr_best_kernel() == RSR_SCALAR));
    check_kernels(scalar);
    check_kernels(best);
    check_forest(rsr_best_kernel(), RSR_SCALAR);
    printf("%s agrees\n", rsr_kernel_name(rsr_best_kernel()));
}
