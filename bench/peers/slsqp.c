/* RK4 with one adjoint for each row, as a modeller would write it by hand. CasADi writes the
   model: `rates` gives the states' rates and then the integrands, and `pull` is its adjoint. */

#include <string.h>

static const double LEAD[4] = {0, 0.5, 0.5, 1}, WEIGHT[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

/* points (periods * steps * 4, N) gets each stage's state, ends (periods, N) the state after each
   period, and sums (periods, Q) its integrals. */
void forward(int periods, int steps, double h, const double *start, const double *u,
             double *points, double *ends, double *sums) {
    double x[N], next[N], k[N + Q] = {0};
    memcpy(x, start, sizeof x);
    for (int i = 0; i < periods * steps; i++) {
        int period = i / steps;
        memcpy(next, x, sizeof x);
        for (int s = 0; s < 4; s++) {
            double t = (i + LEAD[s]) * h, *point = points + (4 * i + s) * N;
            for (int j = 0; j < N; j++) point[j] = x[j] + LEAD[s] * h * k[j];
            rates((const double *[]){&t, point, u + period * M}, (double *[]){k}, 0, work, 0);
            for (int j = 0; j < N; j++) next[j] += WEIGHT[s] * h * k[j];
            for (int j = 0; j < Q; j++) sums[period * Q + j] += WEIGHT[s] * h * k[N + j];
        }
        memcpy(x, next, sizeof x);
        memcpy(ends + period * N, x, sizeof x);
    }
}

/* Add to `gradient` (periods, M) that of one row, which ends after so many periods with the slope
   `last` (N) in the states, and takes each period's integrals by `weights` (periods, Q). */
void backward(int periods, int steps, double h, const double *u, const double *points,
              const double *last, const double *weights, double *gradient) {
    double costate[N], later[N], seed[N + Q], back[N + M] = {0};
    memcpy(costate, last, sizeof costate);
    for (int i = periods * steps - 1; i >= 0; i--) {
        int period = i / steps;
        memcpy(later, costate, sizeof later);
        for (int s = 3; s >= 0; s--) {
            double t = (i + LEAD[s]) * h, lead = s < 3 ? LEAD[s + 1] : 0;
            for (int j = 0; j < N; j++) seed[j] = h * (WEIGHT[s] * later[j] + lead * back[j]);
            for (int j = 0; j < Q; j++) seed[N + j] = h * WEIGHT[s] * weights[period * Q + j];
            const double *given[] = {&t, points + (4 * i + s) * N, u + period * M, seed};
            pull(given, (double *[]){back}, 0, work, 0);
            for (int j = 0; j < N; j++) costate[j] += back[j];
            for (int j = 0; j < M; j++) gradient[period * M + j] += back[N + j];
        }
    }
}
