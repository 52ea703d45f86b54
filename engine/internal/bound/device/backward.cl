// A backward pass is seed, then multiply and relax for each layer, then concretise and chargeCuts, and then total.

// seed writes the goal to a chunk of the top layer.
KERNEL seed(BUFFERS, int firstRow) {
	LANE;
	const int first = firstRow + CHUNK * get_global_id(1);
	for (int row = first; row < first + CHUNK; row++) *V(row) = 0.0f;
	global const Atom *atoms = LIST(Atom, batch, NODE->atoms.at);
	for (int i = 0; i < NODE->atoms.count; i++) {
		if (atoms[i].row / CHUNK == first / CHUNK) *V(atoms[i].row) = atoms[i].sign * MIX[i];
	}
}

#define NOTE_SUMS(chunk) (*OF_CHUNK(chunk, SUM) = sum, *OF_CHUNK(chunk, ERR) = err, *OF_CHUNK(chunk, MASS) = mass)

// relax replaces the coefficients of a chunk's results by those of its arguments, and notes what that and the biases
// add to the bound. whole is 0, unless the cuts are to be rounded for a certificate.
KERNEL relax(BUFFERS, int firstRow, float whole) {
	LANE;
	const int first = firstRow + CHUNK * get_global_id(1);
	float sum = 0.0f, err = 0.0f, mass = 0.0f;
	for (int row = first; row < first + CHUNK; row++) {
		const int i = UNSTABLE_OF(row), f = i >= 0 ? FORM_OF(i) : -1;
		global const Neuron *n = NEURON(max(i, 0));
		switch (i < 0 ? -1 : n->kind) {
		case IS_RELU:
			ReLUBack(V(row), OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, ALPHA), OF(i, BETA), &mass, &sum, &err, net->unit);
			break;
		case IS_CURVE:
			CurveBack(V(row), OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, ALPHA), OF(i, BETA), ALL_LINES(i), &mass, &sum, &err, net->unit);
			break;
		case IS_FACTOR:
			FactorBack(V(row), OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, BETA), &mass, &sum, &err, net->unit);
			break;
		case IS_PRODUCT:
			*V(n->shares) = *V(n->shares + 1) = 0.0f;
			ProductBack(V(row), V(n->shares), V(n->shares + 1), FACTOR_ENDS(n), OF(i, COEF), OF(i, ALPHA), &sum, &err, net->productUnit);
			continue;
		}
		if (f >= 0) {
			AnchorTilt(V(row), OF_FORM(f, GUESS), OF(i, LO), OF(i, HI), RESTS(f), OF(i, COEF), OF_FORM(f, REACH), whole,
				OF_FORM(f, SHARE), OF_FORM(f, CODE), V(net->anchors.eta + f), OF_FORM(f, LAMBDA), &sum, &err, net->unit);
		}
		Charge(V(row), LIST(float, net, net->bias) + row, LIST(float, net, net->slack) + row, &sum, &err);
	}
	NOTE_SUMS(first / CHUNK);
}

// setAside takes the place of relax and concretise in a pass that relaxes nothing. The results of the unstable neurons
// stay terms of the goal, as the inputs do.
KERNEL setAside(BUFFERS, int firstRow) {
	LANE;
	const int first = firstRow + CHUNK * get_global_id(1);
	float sum = 0.0f, err = 0.0f, mass = 0.0f;
	for (int row = max(first, net->inputs); row < first + CHUNK; row++) {
		const int i = UNSTABLE_OF(row);
		if (i >= 0) {
			*OF(i, COEF) = *V(row);
			*V(row) = 0.0f;
		}
		Charge(V(row), LIST(float, net, net->bias) + row, LIST(float, net, net->slack) + row, &sum, &err);
	}
	NOTE_SUMS(first / CHUNK);
}

// concretise notes the largest value of a chunk of inputs in the box. If there are cuts, it first finds the anchor.
KERNEL concretise(BUFFERS) {
	LANE;
	const int first = CHUNK * get_global_id(1);
	float sum = 0.0f, err = 0.0f, mass = 0.0f;
	for (int row = first; row < first + CHUNK; row++) {
		if (net->anchors.forms > 0) {
			AnchorInputs(V(row), V(net->anchors.pull + row), net->anchors.raise, FIRST_BOX(row), SIDE(row), V(net->anchors.anchor + row),
				&sum, &err, net->unit);
		}
		BoxMax(V(row), LIST(float, net, net->lo) + row, LIST(float, net, net->hi) + row, &sum, &err, net->unit);
	}
	NOTE_SUMS(first / CHUNK);
}

// chargeCuts notes what a chunk of cuts adds to the bound, given their forms' values at the anchor.
KERNEL chargeCuts(BUFFERS) {
	LANE;
	const int first = CHUNK * get_global_id(1);
	float sum = 0.0f, err = 0.0f, mass = 0.0f;
	for (int f = first; f < first + CHUNK; f++) {
		const int i = LIST(int, net, net->anchors.unstableOf)[f];
		if (i < 0) break;
		AnchorCharge(V(net->anchors.at + f), OF(i, LO), OF(i, HI), RESTS(f), OF(i, COEF), OF_FORM(f, LAMBDA), V(net->anchors.eta + f),
			&sum, &err, net->unit);
	}
	NOTE_SUMS((net->rows + first) / CHUNK);
}

// total adds up the bound, and keeps it if it is the best or keepAny is set. A device may lack float64, so the sum is in
// float32. Each operation is off by at most 2^-24 of its result, and size is the sum of those results' magnitudes.
KERNEL total(BUFFERS, int isFirst, int keepAny) {
	LANE;
	float sum = 0.0f, size = 0.0f, err = net->underflow;
	for (int chunk = 0; chunk < CHUNKS; chunk++) {
		sum += *OF_CHUNK(chunk, SUM);
		size += fabs(sum);
		err += *OF_CHUNK(chunk, ERR);
	}
	for (int k = 0, chunk = 0; k < net->layers; k++) {
		float mass = 0.0f;
		for (; chunk < LIST(int, net, net->layerEnds)[k] / CHUNK; chunk++) mass += *OF_CHUNK(chunk, MASS);
		*LAYER_MASS(k) = mass;
	}
	for (int i = 0; i < NODE->atoms.count; i++) {
		const float term = MIX[i] * LIST(Atom, batch, NODE->atoms.at)[i].offset;
		sum += term;
		size += fabs(term) + fabs(sum);
	}
	const float rounding = (err + 0x1p-24f * size) * net->raise;
	float upper = sum + rounding;
	upper = isfinite(upper) ? upper + 0x1p-22f * fabs(upper) : INFINITY;

	global Result *result = RESULT;
	result->latest = upper;
	if (isFirst) result->first = upper;
	if (keepAny || upper < result->upper) {
		result->sum = sum;
		result->upper = upper;
		result->rounding = rounding;
	}
}
