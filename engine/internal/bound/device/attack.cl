// PGD, with a point in each lane. V holds first the values and then the gradient. See attack.go.

typedef struct {
	List atoms;
	float size, decay, keep, leak;
} Point;

typedef struct {
	Batch common;
	int points, x, lo, hi; // where those lists begin; the last three have a row for each input
	int inputs;
} Ascent;

#define ASCENT ((global const Ascent *)batch)
#define ASCENT_POINT (LIST(Point, batch, ASCENT->points) + lane)
#define ASCENT_GIVEN(matrix, row) (LIST(float, batch, ASCENT->matrix) + (row) * batch->lanes + lane)

// Beside V, each row has a second number: an input's momentum, a ReLU's slope, or an output's value. Then come the points,
// and a mark for each that is the best of its lane so far.
#define ASCENT_BESIDE(row) V(net->rows + (row))
#define ASCENT_X(row) V(2 * net->rows + (row))
#define ASCENT_IS_BEST ASCENT_X(ASCENT->inputs)

// The results are the best margins, and then the points that have them.
#define ASCENT_BEST(row) ((global float *)results + (row) * batch->lanes + lane)

// movePoints keeps an input of each point that is the best so far, and then takes a step. Step -1 only places the points.
KERNEL movePoints(BUFFERS, int step) {
	LANE;
	const int row = get_global_id(1);
	if (step < 0) {
		*V(row) = *ASCENT_X(row) = *ASCENT_GIVEN(x, row);
		*ASCENT_BESIDE(row) = 0.0f;
		return;
	}
	if (*ASCENT_IS_BEST > 0.0f) *ASCENT_BEST(1 + row) = *ASCENT_X(row);
	const float size = ASCENT_POINT->size * pown(ASCENT_POINT->decay, step), keep = ASCENT_POINT->keep;
	SignedStep(ASCENT_X(row), V(row), ASCENT_BESIDE(row), ASCENT_GIVEN(lo, row), ASCENT_GIVEN(hi, row), &size, &keep);
	*V(row) = *ASCENT_X(row);
}

// activatePoints runs the values through a ReLU, or the gradient back through it.
KERNEL activatePoints(BUFFERS, int firstRow, int forward, float fading) {
	LANE;
	const int row = firstRow + get_global_id(1);
	const float leak = fading * ASCENT_POINT->leak;
	if (forward) ReLU(V(row), ASCENT_BESIDE(row), &leak);
	else Scale(V(row), ASCENT_BESIDE(row));
}

// measurePoints finds a point's margin. It starts the gradient of the worst atom, or in an odd lane of all that fail.
KERNEL measurePoints(BUFFERS, int firstRow, int step) {
	LANE;
	for (int row = firstRow; row < net->rows; row++) {
		*ASCENT_BESIDE(row) = *V(row);
		*V(row) = 0.0f;
	}
	global const Atom *atoms = LIST(Atom, batch, ASCENT_POINT->atoms.at);
	#define ASCENT_VALUE(j) (atoms[j].sign * *ASCENT_BESIDE(atoms[j].row) + atoms[j].offset)
	float margin = MAXFLOAT;
	for (int j = 0; j < ASCENT_POINT->atoms.count; j++) margin = isnan(ASCENT_VALUE(j)) ? -INFINITY : fmin(margin, ASCENT_VALUE(j));
	for (int j = 0; j < ASCENT_POINT->atoms.count; j++) {
		if (ASCENT_VALUE(j) == margin || (lane % 2 && ASCENT_VALUE(j) < 0.0f)) *V(atoms[j].row) = atoms[j].sign;
	}
	const bool best = step == 0 || margin > *ASCENT_BEST(0);
	*ASCENT_IS_BEST = best;
	if (best) *ASCENT_BEST(0) = margin;
}
