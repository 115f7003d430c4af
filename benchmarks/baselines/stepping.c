/* Plain years of the consumer-resource map, in vector instructions on every core. */
#include <math.h>

#define TILE 64

void advance(long count, long years, double *j, double *a, const double *load, const double *delta) {
#pragma omp parallel for schedule(static)
    for (long first = 0; first < count; first += TILE) {
        double theta[TILE];
        for (long k = 0; k < TILE; k++) theta[k] = load[first + k] / (delta[first + k] - 0.01);
        for (long year = 0; year < years; year++) {
#pragma omp simd
            for (long k = first; k < first + TILE; k++) {
                double alpha = delta[k] / 40, beta = delta[k] - alpha * a[k] - 0.01;
                double growth = exp(beta), D = 1 + alpha * j[k] * (growth - 1) / beta;
                double born = 0.5 * a[k] * (beta - log(D));
                a[k] = 0.5 * (a[k] + theta[k - first] * j[k] * growth / D);
                j[k] = born;
            }
        }
    }
}
