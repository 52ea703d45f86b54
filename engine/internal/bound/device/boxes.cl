// The memory of a batch of boxes, and their intermediate bounds. See box.go for the method.
//
// The lanes of the matrix V fall into three runs. The first two are the columns of the forward pass, each with a lane for
// every box: those that the weights' magnitudes multiply, and those that the weights do. In the third each lane is a
// backward pass in some box. batch->count is the end of the lanes in use. The kernels set it as they go, so that the
// products skip the rest without a word to the host.

typedef struct {
	int row;
	float lo, hi;
} Axis;

typedef struct {
	List axes; // of all the inputs, with the varying ones first
	int varying;
	int ranges; // where they go in the results, or -1 unless a certificate is being recorded
} Box;

typedef struct {
	Batch common;
	List boxes, goals;
	int cases;              // the first goals
	int stride, generators; // the lanes of a column, and the most varying inputs of any box
	int signedLanes, passLanes;
	int noise; // where that list of the network begins
} Boxes;

#define BOXES ((global const Boxes *)batch)
#define BOX (LIST(Box, batch, BOXES->boxes.at) + box)
#define BOX_AXES LIST(Axis, batch, BOX->axes.at)
#define BOX_LANES_END ((volatile global int *)&batch->count)

// EACH_BOX names the work-item's box, and ends the kernel if there is none.
#define EACH_BOX const int box = get_global_id(0); if (box >= BOXES->boxes.count) return

enum { BOX_SIZE, BOX_REACH, BOX_RAD };
enum { BOX_CENTRE, BOX_MID, BOX_GENERATORS };
#define BOX_ABSOLUTE(row, column) (scratch + (size_t)(row) * batch->lanes + (column) * BOXES->stride + box)
#define BOX_SIGNED(row, column) (BOX_ABSOLUTE(row, column) + BOXES->signedLanes)

// Below V come some numbers for each lane, and then the matrices that have a number for each row and box.
enum { PASS_BOX, PASS_SIDE, PASS_SUM, PASS_ERR, PASS_TRIAL, PASS_SCALE, PASS_VALUE, PASS_NUMBERS };
enum { BOX_LO, BOX_HI, BOX_SLACK, BOX_SPREAD, BOX_FACTOR, BOX_SHIFT, BOX_GAP, BOX_REFINED, BOX_MATRICES = BOX_REFINED + 2 };
#define PASS_AT(lane, which) (scratch + (size_t)(net->rows + (which)) * batch->lanes + (lane))
#define PASS_WHOLE(which) ((global int *)PASS_AT(lane, which))
#define BOX_ROWS(rows) (PASS_AT(0, PASS_NUMBERS) + (size_t)(rows) * BOXES->stride)
#define BOX_OF(row, matrix) (BOX_ROWS(BOX_MATRICES * (row) + (matrix)) + box)

// EACH_PASS names the work-item's lane and its box, and ends the kernel if the lane is not in use.
#define EACH_PASS \
	const int lane = BOXES->passLanes + get_global_id(0); \
	if (lane >= batch->count) return; \
	const int box = *PASS_WHOLE(PASS_BOX)

#define BOX_HUGE 1e15f

// above is at least the exact result of an operation that has given x, even if that was flushed.
float above(float x) { return x + (0x1p-22f * fabs(x) + 0x1p-120f); }

// enterBoxes gives an input its range. A varying one gets a generator of the zonotope, in place of a radius.
KERNEL enterBoxes(BUFFERS, float forward, float backward) {
	EACH_BOX;
	const int d = get_global_id(1), row = BOX_AXES[d].row;
	global float *centre = BOX_SIGNED(row, BOX_CENTRE), *reach = BOX_ABSOLUTE(row, BOX_REACH);
	*centre = *BOX_OF(row, BOX_LO) = BOX_AXES[d].lo;
	*reach = *BOX_OF(row, BOX_HI) = BOX_AXES[d].hi;
	SealBox(centre, reach, BOX_ABSOLUTE(row, BOX_SIZE), forward, backward, BOX_HUGE);
	*BOX_SIGNED(row, BOX_MID) = *centre;
	*BOX_ABSOLUTE(row, BOX_RAD) = d < BOX->varying ? 0.0f : *reach;
	for (int g = 0; g < BOXES->generators; g++) *BOX_SIGNED(row, BOX_GENERATORS + g) = g == d && d < BOX->varying ? *reach : 0.0f;
	*BOX_OF(row, BOX_SPREAD) = *reach;
	*BOX_OF(row, BOX_FACTOR) = 1.0f;
	*BOX_OF(row, BOX_SHIFT) = *BOX_OF(row, BOX_GAP) = 0.0f;
	SealForm(BOX_SIGNED(row, BOX_MID), BOX_ABSOLUTE(row, BOX_RAD), BOX_OF(row, BOX_SPREAD), BOX_OF(row, BOX_FACTOR),
		BOX_OF(row, BOX_SHIFT), BOX_OF(row, BOX_GAP), forward, BOX_HUGE);
}

// encloseInBox follows the products of the forward pass. It narrows a row's range at the root by the interval and by the
// zonotope, and keeps its slack. It also frees the lanes of the backward passes.
KERNEL encloseInBox(BUFFERS, int firstRow, float unit) {
	EACH_BOX;
	const int row = firstRow + get_global_id(1);
	const float bias = LIST(float, net, net->bias)[row], noise = LIST(float, net, BOXES->noise)[row];
	global float *lo = BOX_OF(row, BOX_LO), *hi = BOX_OF(row, BOX_HI), *spread = BOX_OF(row, BOX_SPREAD);
	*BOX_OF(row, BOX_SLACK) = *BOX_ABSOLUTE(row, BOX_SIZE) + noise;
	*BOX_SIGNED(row, BOX_CENTRE) += bias;
	*BOX_SIGNED(row, BOX_MID) += bias;
	*BOX_ABSOLUTE(row, BOX_REACH) += noise;
	*spread = *BOX_ABSOLUTE(row, BOX_RAD) += noise;
	for (int g = 0; g < BOXES->generators; g++) AddAbs(spread, BOX_SIGNED(row, BOX_GENERATORS + g));
	*lo = LIST(float, net, net->lo)[row];
	*hi = LIST(float, net, net->hi)[row];
	Enclose(lo, hi, BOX_SIGNED(row, BOX_CENTRE), BOX_ABSOLUTE(row, BOX_REACH), unit);
	Enclose(lo, hi, BOX_SIGNED(row, BOX_MID), spread, unit);
	*BOX_OF(row, BOX_REFINED) = *BOX_OF(row, BOX_REFINED + 1) = 0.0f;
	if (box == 0 && row == firstRow) *BOX_LANES_END = BOXES->passLanes;
}

// A side is twice a row, plus 1 for the lower end of its range.
#define BOX_STRADDLES(row) (*BOX_OF(row, BOX_LO) < 0.0f && *BOX_OF(row, BOX_HI) > 0.0f)

// listUnstableInBox gives a lane to each side of the ReLUs of a layer that are still unstable, up to a number of them.
KERNEL listUnstableInBox(BUFFERS, int firstUnstable, int unstable, int most) {
	EACH_BOX;
	global const int *rows = LIST(int, net, net->rowOf) + firstUnstable;
	int count = 0;
	for (int i = 0; i < unstable && count < most; i++) count += BOX_STRADDLES(rows[i]);
	int lane = atomic_add(BOX_LANES_END, 2 * count);
	for (int i = 0; count > 0; i++) {
		if (!BOX_STRADDLES(rows[i])) continue;
		for (int end = 0; end < 2; end++, lane++) {
			*PASS_WHOLE(PASS_BOX) = box;
			*PASS_WHOLE(PASS_SIDE) = 2 * rows[i] + end;
		}
		count--;
	}
}

// activateInBox carries the interval and the zonotope through a row's activation, once its range is final.
KERNEL activateInBox(BUFFERS, int firstRow, float forward, float backward) {
	EACH_BOX;
	const int row = firstRow + get_global_id(1), i = LIST(int, net, net->unstableOf)[row];
	global float *lo = BOX_OF(row, BOX_LO), *hi = BOX_OF(row, BOX_HI);
	global float *centre = BOX_SIGNED(row, BOX_CENTRE), *reach = BOX_ABSOLUTE(row, BOX_REACH);
	global float *factor = BOX_OF(row, BOX_FACTOR), *shift = BOX_OF(row, BOX_SHIFT), *gap = BOX_OF(row, BOX_GAP);
	if (i >= 0) {
		ReLURange(centre, reach, lo, hi);
		ReLUBand(factor, shift, gap, lo, hi, 0x1p-22f);
		// The band holds for any slope from 0 to 1, which an inexact quotient may leave.
		*factor = *hi > 0.0f ? fmin(fmax(*factor, 0.0f), 1.0f) : 0.0f;
	} else {
		*centre = *lo;
		*reach = *hi;
		*factor = 1.0f;
		*shift = *gap = 0.0f;
	}
	SealBox(centre, reach, BOX_ABSOLUTE(row, BOX_SIZE), forward, backward, BOX_HUGE);
	SealForm(BOX_SIGNED(row, BOX_MID), BOX_ABSOLUTE(row, BOX_RAD), BOX_OF(row, BOX_SPREAD), factor, shift, gap, forward, BOX_HUGE);
	*BOX_OF(row, BOX_SPREAD) = 0.0f; // from here on it is that of the generators alone
	for (int g = 0; g < BOXES->generators; g++) {
		Scale(BOX_SIGNED(row, BOX_GENERATORS + g), factor);
		AddAbs(BOX_OF(row, BOX_SPREAD), BOX_SIGNED(row, BOX_GENERATORS + g));
	}
	if (i >= 0 && BOX->ranges >= 0) {
		global int *range = results + BOX->ranges + 4 * i;
		range[0] = as_int(*lo);
		range[1] = as_int(*hi);
		for (int end = 0; end < 2; end++) range[2 + end] = *BOX_OF(row, BOX_REFINED + end) > 0.0f;
	}
}
