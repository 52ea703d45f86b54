// A gradient step runs the maximiser of the last backward pass forward through the relaxations, as in package crown.
// It leaves a lane that is closed as it is, so that a certificate finds the multipliers that closed it.

// corner replaces the coefficient of an input by its value at the maximiser, which the cuts may hold back.
KERNEL corner(BUFFERS, int withCuts) {
	LANE;
	const int row = get_global_id(1);
	Corner(V(row), LIST(float, net, net->lo) + row, LIST(float, net, net->hi) + row);
	if (withCuts) AnchorCorner(V(row), SIDE(row), FIRST_BOX(row), V(net->anchors.anchor + row));
}

// stepNeuron takes an Adam step on the slope, the multiplier and the cut of an unstable neuron in layer k.
KERNEL stepNeuron(BUFFERS, int k, int firstUnstable, float rate, float first, float second, float weight, float own, float share, float follow) {
	LANE;
	if (RESULT->upper < 0.0f) return;
	const int i = firstUnstable + get_global_id(1), f = FORM_OF(i);
	global float *v = V(LIST(int, net, net->rowOf)[i]);
	if (f >= 0) {
		AnchorStep(OF_FORM(f, GUESS), V(net->anchors.distances + f), OF(i, LO), OF(i, HI), RESTS(f), OF_FORM(f, REACH), v,
			V(net->anchors.at + f), follow, OF_FORM(f, SHARE), OF_FORM(f, GAIN), weight, OF(i, COEF), rate, first, second,
			OF_FORM(f, SHARE_MEAN), OF_FORM(f, SHARE_SQUARE));
	}
	const float mass = *LAYER_MASS(k);
	#define SLOPE_STEP rate, first, second, OF(i, ALPHA_MEAN), OF(i, ALPHA_SQUARE)
	#define MULTIPLIER_STEP OF(i, BETA), OF(i, BETA_MEAN), OF(i, BETA_SQUARE), own, share, &mass
	global const Neuron *n = NEURON(i);
	switch (n->kind) {
	case IS_RELU:
		ReLUStep(v, OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, ALPHA), OF(i, PRIMAL), weight, SLOPE_STEP, MULTIPLIER_STEP);
		break;
	case IS_CURVE:
		CurveStep(v, OF(i, COEF), OF(i, LO), OF(i, HI), OF(i, ALPHA), ALL_LINES(i), OF(i, PRIMAL), weight, SLOPE_STEP, MULTIPLIER_STEP);
		break;
	case IS_FACTOR:
		FactorStep(v, OF(i, COEF), OF(i, LO), OF(i, HI), rate, first, second, MULTIPLIER_STEP);
		break;
	case IS_PRODUCT:
		ProductStep(v, V(n->a), V(n->b), OF(i, COEF), FACTOR_ENDS(n), OF(i, ALPHA), SLOPE_STEP);
	}
	if (f >= 0) *v += *V(net->anchors.distances + f);
}

// stepMix moves weight towards the atoms that are smallest at the maximiser. No weight becomes negative or subnormal.
KERNEL stepMix(BUFFERS, float rate, float second) {
	LANE;
	const int n = NODE->atoms.count;
	if (RESULT->upper < 0.0f || n == 1) return;
	global const Atom *atoms = LIST(Atom, batch, NODE->atoms.at);
	global float *mix = MIX;
	#define VALUE(i) (atoms[i].sign * *V(atoms[i].row) + atoms[i].offset)
	float mean = 0.0f, square = 0.0f, all = 0.0f;
	for (int i = 0; i < n; i++) mean += mix[i] * VALUE(i);
	for (int i = 0; i < n; i++) {
		const float d = VALUE(i) - mean;
		if (d < 0.0f || mix[i] > 0.0f) square += d * d;
	}
	RESULT->mixSquare += second * (square - RESULT->mixSquare);
	const float scale = rate * rsqrt(RESULT->mixSquare);
	if (!(scale > 0.0f && scale < INFINITY)) return;
	for (int i = 0; i < n; i++) {
		const float next = mix[i] - scale * (VALUE(i) - mean);
		all += mix[i] = next > 1e-20f ? next : 0.0f;
	}
	for (int i = 0; i < n; i++) mix[i] /= all;
}

// coarsen rounds a slope and a multiplier to what a certificate stores.
KERNEL coarsen(BUFFERS) {
	LANE;
	const int i = get_global_id(1);
	Coarsen(OF(i, ALPHA), OF(i, BETA), 0x1p23f, 0x1p16f + 1.0f);
}
