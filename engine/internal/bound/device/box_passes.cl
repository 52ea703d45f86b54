// The backward passes in a batch of boxes. Each bounds a side of a neuron with DeepPoly's slopes, or else a goal.

// A goal is a case in some box, or one of the atoms of a case that has several.
typedef struct {
	int box;
	List atoms;
	int ofAtoms; // the first of the goals of a case's atoms, or -1
	// These are places in the results.
	int plane;  // a Plane and then the weights of the atoms
	int clips;  // a Clip for each varying input, if the goal is a case
	int passes; // a record of each pass, or -1 unless a certificate is being recorded
} Goal;

typedef struct {
	float peak, rounding; // of the latest pass
	float lowest;         // of all the peaks
	float upper, margin;  // of a case: its bound in the clipped box, and its value at the maximiser
} Plane;

typedef struct {
	float lo, hi, slope, loss;
} Clip;

#define GOAL_AT(lane) (LIST(Goal, batch, BOXES->goals.at) + ((lane) - BOXES->passLanes))
#define GOAL GOAL_AT(lane)
#define GOAL_ATOMS LIST(Atom, batch, GOAL->atoms.at)
#define GOAL_PLANE(lane) ((global Plane *)(results + GOAL_AT(lane)->plane))
#define GOAL_MIX(lane) ((global float *)(GOAL_PLANE(lane) + 1))
#define GOAL_CLIPS ((global Clip *)(results + GOAL->clips))
#define GOAL_SLOPE(lane, d) scratch[(size_t)BOX_AXES[d].row * batch->lanes + (lane)]

// The last matrices have a number for each unstable ReLU and goal.
enum { GOAL_ALPHA, GOAL_BETA, GOAL_COEF, GOAL_PRIMAL, GOAL_MOMENTS, GOAL_MATRICES = GOAL_MOMENTS + 4 };
#define GOAL_OF(i, matrix) \
	(BOX_ROWS(BOX_MATRICES * net->rows) + (size_t)(GOAL_MATRICES * (i) + (matrix)) * ((BOXES->goals.count + GROUP - 1) / GROUP * GROUP) + \
		(lane - BOXES->passLanes))

// EACH_CASE is EACH_PASS for the goals that are cases, and still open.
#define EACH_CASE EACH_PASS; if (get_global_id(0) >= BOXES->cases || GOAL_PLANE(lane)->upper < 0.0f) return

// enterGoals gives each goal a lane, DeepPoly's slopes, and the bound that the ranges of its atoms give.
KERNEL enterGoals(BUFFERS) {
	if (get_global_id(0) >= BOXES->goals.count) return;
	const int lane = BOXES->passLanes + get_global_id(0), box = GOAL->box;
	if (get_global_id(0) == 0) *BOX_LANES_END = lane + BOXES->goals.count;
	*PASS_WHOLE(PASS_BOX) = box;
	*PASS_WHOLE(PASS_SIDE) = -1;
	for (int i = 0; i < net->unstable; i++) {
		const int row = LIST(int, net, net->rowOf)[i];
		ReLUStart(GOAL_OF(i, GOAL_ALPHA), BOX_OF(row, BOX_LO), BOX_OF(row, BOX_HI));
		for (int matrix = GOAL_BETA; matrix < GOAL_MATRICES; matrix++) *GOAL_OF(i, matrix) = 0.0f;
	}
	Plane plane = {INFINITY, 0.0f, INFINITY, INFINITY, -INFINITY};
	for (int j = 0; j < GOAL->atoms.count; j++) {
		const Atom a = GOAL_ATOMS[j];
		GOAL_MIX(lane)[j] = a.weight;
		plane.upper = fmin(plane.upper, above(a.sign * *BOX_OF(a.row, a.sign > 0.0f ? BOX_HI : BOX_LO) + a.offset));
	}
	*GOAL_PLANE(lane) = plane;
	if (get_global_id(0) >= BOXES->cases) return;
	for (int d = 0; d < BOX->varying; d++) GOAL_CLIPS[d] = (Clip){BOX_AXES[d].lo, BOX_AXES[d].hi, 0.0f, 0.0f};
}

// PASS_ADD moves the sums of a chunk of terms to those of the pass. That addition is off by at most 2^-24 of its result.
#define PASS_ADD(sum, err) (total += (sum), totalErr += (err) + 0x1p-24f * fabs(total))

// relaxInBox replaces the coefficients of a layer's results by those of its arguments, and charges what that and the
// biases add to the bound. In the layer where the pass starts, it writes the coefficients instead. All later layers get 0.
KERNEL relaxInBox(BUFFERS, int firstRow, int rows, int starts) {
	EACH_PASS;
	const int side = *PASS_WHOLE(PASS_SIDE);
	float total = 0.0f, totalErr = net->underflow;
	if (starts) {
		for (int row = firstRow; row < net->rows; row++) *V(row) = 0.0f;
		if (side >= 0) *V(side / 2) = side % 2 ? -1.0f : 1.0f;
		for (int j = 0; j < (side < 0 ? GOAL->atoms.count : 0); j++) {
			const float weight = GOAL_MIX(lane)[j], term = weight * GOAL_ATOMS[j].offset;
			*V(GOAL_ATOMS[j].row) = GOAL_ATOMS[j].sign * weight;
			PASS_ADD(term, 0x1p-24f * fabs(term));
		}
	} else {
		total = *PASS_AT(lane, PASS_SUM);
		totalErr = *PASS_AT(lane, PASS_ERR);
	}
	for (int first = firstRow; first < firstRow + rows; first += CHUNK) {
		float sum = 0.0f, err = 0.0f, mass = 0.0f;
		for (int row = first; row < min(first + CHUNK, firstRow + rows); row++) {
			const int i = starts ? -1 : LIST(int, net, net->unstableOf)[row];
			if (i >= 0 && side >= 0) ReLUPlain(V(row), BOX_OF(row, BOX_LO), BOX_OF(row, BOX_HI), &sum, &err, net->unit);
			if (i >= 0 && side < 0) {
				ReLUBack(V(row), GOAL_OF(i, GOAL_COEF), BOX_OF(row, BOX_LO), BOX_OF(row, BOX_HI), GOAL_OF(i, GOAL_ALPHA),
					GOAL_OF(i, GOAL_BETA), &mass, &sum, &err, net->unit);
			}
			ChargeLanes(V(row), LIST(float, net, net->bias) + row, BOX_OF(row, BOX_SLACK), &sum, &err);
		}
		PASS_ADD(sum, err);
	}
	*PASS_AT(lane, PASS_SUM) = total;
	*PASS_AT(lane, PASS_ERR) = totalErr;
}

// concretiseInBox ends a pass at the inputs. Its bound narrows a neuron's range, or is the peak of a goal's plane.
KERNEL concretiseInBox(BUFFERS, int inputs) {
	EACH_PASS;
	float total = *PASS_AT(lane, PASS_SUM), totalErr = *PASS_AT(lane, PASS_ERR);
	for (int first = 0; first < inputs; first += CHUNK) {
		float sum = 0.0f, err = 0.0f;
		for (int row = first; row < min(first + CHUNK, inputs); row++) {
			BoxMax(V(row), BOX_OF(row, BOX_LO), BOX_OF(row, BOX_HI), &sum, &err, net->unit);
		}
		PASS_ADD(sum, err);
	}
	const float rounding = totalErr * net->raise, peak = isfinite(total + rounding) ? above(total + rounding) : INFINITY;
	const int side = *PASS_WHOLE(PASS_SIDE);
	if (side < 0) {
		global Plane *plane = GOAL_PLANE(lane);
		plane->peak = peak;
		plane->rounding = rounding;
		plane->lowest = fmin(plane->lowest, peak);
		return;
	}
	global float *end = BOX_OF(side / 2, side % 2 ? BOX_LO : BOX_HI);
	const float sign = side % 2 ? -1.0f : 1.0f;
	if (peak < sign * *end) {
		*end = sign * peak;
		*BOX_OF(side / 2, BOX_REFINED + side % 2) = 1.0f;
	}
}

// GOAL_PART is the lane of one of the planes of a case: those of its atoms if it has several, and last its own.
#define GOAL_PARTS (GOAL->ofAtoms < 0 ? 1 : GOAL->atoms.count + 1)
#define GOAL_PART(j) ((j) == GOAL_PARTS - 1 ? lane : BOXES->passLanes + GOAL->ofAtoms + (j))

// clipByPlane shrinks some ranges within a box to where a plane may be at least 0, and reports whether any has changed. It
// lowers upper to a bound on the plane in them. The plane falls from its peak at the corner of the box that it favours.
bool clipByPlane(float peak, global const float *slopes, size_t stride, global const Axis *axes, global Clip *clips, int n, global float *upper) {
	float fall = 0.0f;
	for (int d = 0; d < n; d++) {
		const float a = slopes[axes[d].row * stride];
		fall += fmax(a * (axes[d].hi - clips[d].hi), a * (axes[d].lo - clips[d].lo));
	}
	const float height = above(peak - fall * (1.0f - (n + 4) * 0x1p-23f));
	*upper = fmin(*upper, height);
	bool changed = height < 0.0f;
	for (int d = 0; d < n && height >= 0.0f; d++) {
		const float a = slopes[axes[d].row * stride], reach = height / fabs(a) * (1.0f + 0x1p-16f);
		if (!(reach * fabs(a) > height)) continue; // a quotient is not trusted, and rounding cannot make this hold
		const float lo = a > 0.0f ? fmax(clips[d].lo, -above(reach - clips[d].hi)) : clips[d].lo;
		const float hi = a > 0.0f ? clips[d].hi : fmin(clips[d].hi, above(reach + clips[d].lo));
		changed = changed || lo > clips[d].lo || hi < clips[d].hi;
		clips[d].lo = lo;
		clips[d].hi = hi;
	}
	return changed;
}

// clipGoals clips a case's part of its box by all of its planes. For a certificate it records each pass that has had an
// effect: a mark, the weights of the atoms, and the slope of each unstable ReLU in 255ths.
KERNEL clipGoals(BUFFERS, int turn) {
	EACH_PASS;
	if (get_global_id(0) >= BOXES->cases) return;
	global float *upper = &GOAL_PLANE(lane)->upper;
	for (int j = 0; j < GOAL_PARTS; j++) {
		const int part = GOAL_PART(j), atoms = GOAL_AT(part)->atoms.count;
		const bool used = *upper >= 0.0f &&
			clipByPlane(GOAL_PLANE(part)->peak, scratch + part, batch->lanes, BOX_AXES, GOAL_CLIPS, BOX->varying, upper);
		if (GOAL->passes < 0) continue;
		global int *record = results + GOAL_AT(part)->passes + turn * (1 + atoms + net->unstable);
		*record++ = used;
		for (int k = 0; used && k < atoms; k++) *record++ = as_int(GOAL_MIX(part)[k]);
		for (int i = 0; used && i < net->unstable; i++) *record++ = BYTE(GOAL_OF(i, GOAL_ALPHA)[part - lane] * 255.0f);
	}
}

// weighGoals finds weights for a case's atoms that make the sum of their planes low all over the clipped box. That is a
// small linear program, which multiplicative weights solve well enough: any weights of at least 0 are valid.
KERNEL weighGoals(BUFFERS) {
	EACH_CASE;
	if (GOAL->ofAtoms < 0) return;
	const int first = GOAL_PART(0), end = first + GOAL->atoms.count, n = BOX->varying;
	global const Clip *clips = GOAL_CLIPS;
	float x[MOST_AXES], lowest = INFINITY, rate = 4.0f;
	#define GOAL_HEIGHT(j) \
		float height = GOAL_PLANE(j)->peak; \
		for (int d = 0; d < n; d++) height += fmin(GOAL_SLOPE(j, d) * (x[d] - BOX_AXES[d].lo), GOAL_SLOPE(j, d) * (x[d] - BOX_AXES[d].hi))

	// Each plane is scaled to lie between -1 and 1.
	for (int d = 0; d < n; d++) x[d] = 0.5f * (clips[d].lo + clips[d].hi);
	for (int j = first; j < end; j++) {
		GOAL_HEIGHT(j);
		float size = fabs(height) + 1e-30f;
		for (int d = 0; d < n; d++) size += fabs(GOAL_SLOPE(j, d)) * (clips[d].hi - x[d]);
		*PASS_AT(j, PASS_TRIAL) = *PASS_AT(j, PASS_SCALE) = 1.0f / size;
	}
	for (int step = 0; step < 32; step++, rate *= 0.9f) {
		for (int d = 0; d < n; d++) {
			float slope = 0.0f;
			for (int j = first; j < end; j++) slope += *PASS_AT(j, PASS_TRIAL) * GOAL_SLOPE(j, d);
			x[d] = slope > 0.0f ? clips[d].hi : clips[d].lo;
		}
		float peak = 0.0f, all = 0.0f, scaled = 0.0f;
		for (int j = first; j < end; j++) {
			GOAL_HEIGHT(j);
			const float weight = *PASS_AT(j, PASS_TRIAL);
			*PASS_AT(j, PASS_VALUE) = height * *PASS_AT(j, PASS_SCALE);
			peak += weight * height;
			all += weight;
			scaled += weight / *PASS_AT(j, PASS_SCALE);
		}
		const bool best = peak / scaled < lowest;
		lowest = best ? peak / scaled : lowest;
		for (int j = first; j < end; j++) {
			const float weight = *PASS_AT(j, PASS_TRIAL) / all;
			if (best) GOAL_MIX(lane)[j - first] = weight > 1e-20f ? weight : 0.0f;
			*PASS_AT(j, PASS_TRIAL) *= exp(-rate * *PASS_AT(j, PASS_VALUE)) / scaled;
		}
	}
}

// blameGoals finds how much of the error of a case's relaxations is due to a varying input, and notes its slope.
KERNEL blameGoals(BUFFERS) {
	EACH_CASE;
	const int d = get_global_id(1);
	if (d >= BOX->varying) return;
	float loss = 0.0f;
	for (int i = 0; i < net->unstable; i++) {
		const int row = LIST(int, net, net->rowOf)[i];
		Blame(GOAL_OF(i, GOAL_COEF), BOX_OF(row, BOX_GAP), BOX_SIGNED(row, BOX_GENERATORS + d), BOX_OF(row, BOX_SPREAD), &loss);
	}
	GOAL_CLIPS[d].loss = loss;
	GOAL_CLIPS[d].slope = GOAL_SLOPE(lane, d);
}

// cornerInBox replaces the coefficient of an input by its value at the maximiser.
KERNEL cornerInBox(BUFFERS) {
	EACH_PASS;
	const int row = get_global_id(1);
	Corner(V(row), BOX_OF(row, BOX_LO), BOX_OF(row, BOX_HI));
}

// stepInBox runs the maximiser through an unstable ReLU's relaxation, and takes an Adam step on its slope. With the rate 0
// it runs it through the ReLU itself. No neuron is split, so the multipliers stay 0.
KERNEL stepInBox(BUFFERS, int firstUnstable, float rate, float first, float second) {
	EACH_PASS;
	const int i = firstUnstable + get_global_id(1), row = LIST(int, net, net->rowOf)[i];
	if (rate == 0.0f) {
		*V(row) = fmax(*V(row), 0.0f);
		return;
	}
	const float mass = 0.0f;
	ReLUStep(V(row), GOAL_OF(i, GOAL_COEF), BOX_OF(row, BOX_LO), BOX_OF(row, BOX_HI), GOAL_OF(i, GOAL_ALPHA), GOAL_OF(i, GOAL_PRIMAL), 0.0f,
		rate, first, second, GOAL_OF(i, GOAL_MOMENTS), GOAL_OF(i, GOAL_MOMENTS + 1), GOAL_OF(i, GOAL_BETA), GOAL_OF(i, GOAL_MOMENTS + 2),
		GOAL_OF(i, GOAL_MOMENTS + 3), 0.0f, 0.0f, &mass);
	if (GOAL->passes >= 0) Coarsen(GOAL_OF(i, GOAL_ALPHA), GOAL_OF(i, GOAL_BETA), 0x1p23f, 0x1p16f + 1.0f);
}

// measureGoals notes the margin of a case at its maximiser, once that has been run through the network.
KERNEL measureGoals(BUFFERS) {
	EACH_CASE;
	float margin = INFINITY;
	for (int j = 0; j < GOAL->atoms.count; j++) margin = fmin(margin, GOAL_ATOMS[j].sign * *V(GOAL_ATOMS[j].row) + GOAL_ATOMS[j].offset);
	GOAL_PLANE(lane)->margin = margin;
}
