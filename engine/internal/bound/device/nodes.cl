// These kernels take nodes into the lanes and out of them. The slopes and the cuts of a warm start are laid out as in
// bound.WarmStart, so the host only copies them: a byte for each slot with the slope in 255ths, and two with the cut's
// share and its guess.

#define SLOT(i) LIST(int, batch, batch->slots)[i]
#define FRACTION(byte) fmin((byte) * (1.0f / 254.999f), 1.0f)
#define BYTE(x) convert_uchar_sat((x) + 0.5f)

// start gives an unstable neuron its range at the root, and the node's warm start or else DeepPoly's slope, or
// that of the chord if the lines are to be parallel.
KERNEL start(BUFFERS, int parallel) {
	LANE;
	const int i = get_global_id(1), row = LIST(int, net, net->rowOf)[i];
	for (int matrix = BETA; matrix < RELAXATION; matrix++) *OF(i, matrix) = 0.0f;
	*OF(i, LO) = LIST(float, net, net->lo)[row];
	*OF(i, HI) = LIST(float, net, net->hi)[row];
	LINES_AT(i) = netAt + NEURON(i)->lines;
	const int f = FORM_OF(i);
	if (f >= 0) {
		const uchar2 cut = NODE->cuts < 0 ? (uchar2)(255, 128) : LIST(uchar2, batch, NODE->cuts)[SLOT(i)];
		*OF_FORM(f, SHARE) = FRACTION(cut.x);
		*OF_FORM(f, GUESS) = (cut.y - 128.0f) * (LIST(float, net, net->anchors.span)[f] / 127.0f);
		for (int matrix = GAIN; matrix < CUT; matrix++) *OF_FORM(f, matrix) = 0.0f;
	}
	if (NODE->alphas >= 0) *OF(i, ALPHA) = FRACTION(LIST(uchar, batch, NODE->alphas)[SLOT(i)]);
	else if (NEURON(i)->kind != IS_RELU) *OF(i, ALPHA) = 0.5f;
	else if (parallel) ReLUParallel(OF(i, ALPHA), OF(i, LO), OF(i, HI));
	else ReLUStart(OF(i, ALPHA), OF(i, LO), OF(i, HI));
}

// setRange gives a neuron the range with some number in a list of the batch.
void setRange(BUFFERS, int lane, List ranges, int number) {
	const Range r = LIST(Range, batch, ranges.at)[number];
	if (r.neuron < 0) return;
	*OF(r.neuron, LO) = r.lo;
	*OF(r.neuron, HI) = r.hi;
	LINES_AT(r.neuron) = batchAt + r.lines;
}

// constrain applies the splits of the node's ancestors, and sets its multipliers and the weights of its atoms.
KERNEL constrain(BUFFERS) {
	LANE;
	for (int i = 0; i < NODE->splits.count; i++) setRange(ARGUMENTS, lane, NODE->splits, i);
	global const Entry *betas = LIST(Entry, batch, NODE->betas.at);
	for (int i = 0; i < NODE->betas.count; i++) *OF(betas[i].row, BETA) = betas[i].weight;
	for (int i = 0; i < NODE->atoms.count; i++) MIX[i] = LIST(Atom, batch, NODE->atoms.at)[i].weight;
	RESULT->chosen = 0;
	RESULT->chosenSum = INFINITY;
	RESULT->mixSquare = 0.0f;
}

// branch is one turn of strong branching, for two siblings in neighbouring lanes. It rates and undoes the candidate
// that the last pass has tried. Then it applies the next, or in the last turn the one whose children had the least sum.
KERNEL branch(BUFFERS, int turn, int last) {
	LANE;
	global Result *result = RESULT;
	const int count = NODE->trials.count;
	if (turn > 0 && turn <= count) {
		const float sum = result->latest + ((global Result *)(results + (size_t)(lane ^ 1) * RESULT_WORDS))->latest;
		if (sum < result->chosenSum) {
			result->chosen = turn - 1;
			result->chosenSum = sum;
		}
		setRange(ARGUMENTS, lane, NODE->untried, turn - 1);
	}
	const int next = turn == last ? result->chosen : turn;
	if (next < count) setRange(ARGUMENTS, lane, NODE->trials, next);
}

// SCORE takes the place of a moment once the optimisation has ended.
#define SCORE ALPHA_MEAN

// keep writes an unstable neuron's part of the warm start. A certificate needs that of the lane's best pass, and
// the codes of its cuts.
KERNEL keep(BUFFERS, int recording) {
	LANE;
	if (recording && RESULT->latest != RESULT->upper) return;
	const int i = get_global_id(1), f = FORM_OF(i), slot = SLOT(i);
	BETAS[i] = *OF(i, BETA);
	ALPHAS[slot] = BYTE(*OF(i, ALPHA) * 255.0f);
	if (net->anchors.forms == 0) return;
	CUTS[2 * slot] = f < 0 ? 0 : BYTE(*OF_FORM(f, SHARE) * 255.0f);
	CUTS[2 * slot + 1] = f < 0 ? 0 : BYTE(*OF_FORM(f, GUESS) * (127.0f / LIST(float, net, net->anchors.span)[f]) + 128.0f);
	if (recording && f >= 0) CODES[slot] = convert_ushort_sat(*OF_FORM(f, CODE));
}

// rateSplit rates splitting an unstable neuron. A rough search splits no ReLU that is bounded by the line below it.
KERNEL rateSplit(BUFFERS, float worst, float times, float least, int rough) {
	LANE;
	const int i = get_global_id(1), f = FORM_OF(i);
	switch (NEURON(i)->kind) {
	case IS_RELU:
		ReLUScore(OF(i, SCORE), OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, PRIMAL), worst);
		if (f >= 0) AnchorScore(OF(i, SCORE), OF(i, COEF), OF_FORM(f, GAIN), times, least);
		if (rough && !(*OF(i, COEF) > 0.0f)) *OF(i, SCORE) = 0.0f;
		break;
	case IS_CURVE:
		CurveScore(OF(i, SCORE), OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, PRIMAL), LINE(i, 4), LINE(i, 10), LINE(i, 1), LINE(i, 7));
		break;
	default:
		*OF(i, SCORE) = 0.0f;
	}
}

// rateFactors adds the error of each product to the scores of its factors. Products share factors, so they take turns.
// A product is never split, and its own score takes what belongs to a factor that cannot be.
KERNEL rateFactors(BUFFERS, float share) {
	LANE;
	#define SCORE_OF(row) OF(UNSTABLE_OF(row) >= 0 && NEURON(UNSTABLE_OF(row))->kind == IS_FACTOR ? UNSTABLE_OF(row) : i, SCORE)
	for (int i = 0; i < net->unstable; i++) {
		global const Neuron *n = NEURON(i);
		if (n->kind != IS_PRODUCT) continue;
		FactorScore(SCORE_OF(n->a), SCORE_OF(n->b), FACTOR_ENDS(n), OF(i, COEF), share);
		*OF(i, SCORE) = 0.0f;
	}
}

// rank lists the neurons with the best scores, and -1 where there are no more.
KERNEL rank(BUFFERS) {
	LANE;
	for (int c = 0; c < batch->candidates; c++) {
		float most = 0.0f;
		int best = -1;
		for (int i = 0; i < net->unstable; i++) {
			const float score = *OF(i, SCORE);
			best = score > most ? i : best;
			most = score > most ? score : most;
		}
		CANDIDATES[c] = best;
		if (best >= 0) *OF(best, SCORE) = 0.0f;
	}
}

// terms copies the coefficient of an input, or of an unstable neuron's result, to a matrix at the end of the results.
// If all is set, two more matrices follow: for the coefficient of the argument, and for its mean value.
KERNEL terms(BUFFERS, int all) {
	LANE;
	const int term = get_global_id(1), i = term - net->inputs;
	const size_t size = (size_t)(net->inputs + net->unstable) * batch->count;
	global float *to = (global float *)results + (size_t)batch->count * (RESULT_WORDS + term) + lane;
	const float argument = *V(i < 0 ? term : LIST(int, net, net->rowOf)[i]);
	to[0] = i < 0 ? argument : *OF(i, COEF);
	if (!all) return;
	to[size] = argument;
	to[2 * size] = i < 0 ? 0.0f : *OF(i, PRIMAL);
}

// maximisers copies an input of the first few lanes to the end of the results.
KERNEL maximisers(BUFFERS) {
	LANE;
	const int row = get_global_id(1);
	results[(size_t)batch->count * RESULT_WORDS + row * GROUP + lane] = as_int(*V(row));
}
