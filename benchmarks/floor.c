/* What one core needs at the least for a pair: Humbert's series and the two sums of its gradient,
   with no kernel, logarithm, gather or second series. n must be a multiple of LANES. */
enum { LANES = 32, STRIDE = 4 };

void series(long n, const double *b, const double *c, const double *u, const double *v, double *out)
{
    for (; n >= LANES; n -= LANES, b += LANES, c += LANES, u += LANES, v += LANES, out += LANES) {
        double term[LANES], carry[LANES], total[LANES], gradient[LANES];
        for (int k = 0; k < LANES; k++) {
            term[k] = carry[k] = total[k] = 1;
            gradient[k] = 0;
        }
        int degree = 0;
        for (long open = 1; open;) {
            for (int stop = degree + STRIDE; degree < stop; degree++) {
                double next = degree + 1, over_next = 1 / next;
                for (int k = 0; k < LANES; k++) {
                    double over_c = 1 / (c[k] + degree), scaled = term[k] * over_c;
                    carry[k] = (v[k] * over_c * carry[k] + (b[k] - 1) * u[k] * scaled) * over_next;
                    term[k] = u[k] * scaled + carry[k];
                    total[k] += term[k];
                    gradient[k] += scaled + next * term[k];
                }
            }
            open = 0;
            for (int k = 0; k < LANES; k++)
                open += term[k] > 1e-17 * total[k];
        }
        for (int k = 0; k < LANES; k++)
            out[k] = gradient[k] / total[k];
    }
}
