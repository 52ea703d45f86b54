// Every kernel takes the same three buffers. The first has what the host has sent: the weights, then the network as
// network.go writes it, and then the batch. The others are the scratch matrices and the results. The first index of a
// work-item is its lane, and it writes only to that lane.

typedef struct {
	int tiles, entries;
} Product;

typedef struct {
	int forms, pull, anchor, eta, at, distances;
	int formOf, unstableOf, restLo, restHi, span, centre, radius;
	float raise;
} Anchors;

typedef struct {
	int layers, rows, values, inputs, unstable;
	int layerEnds, bias, slack, lo, hi, unstableOf, rowOf; // where those lists begin, in words
	int neurons;
	Product backward, forward;
	Anchors anchors;
	float unit, productUnit, raise, underflow;
} Net;

enum { IS_RELU, IS_CURVE, IS_FACTOR, IS_PRODUCT };

// Neuron describes one that is unstable.
typedef struct {
	int kind;
	int lines;  // where those of a curve begin in the network
	int a, b;   // the rows of a product's factors
	int shares; // the first of two rows that a product passes coefficients to, and which its factors then gather
} Neuron;

// Range is one that a node gives an unstable neuron. A neuron that is negative has become stable.
typedef struct {
	int neuron;
	float lo, hi;
	int lines; // where those of a curve begin in the batch
} Range;

typedef struct {
	int row;
	float sign, offset, weight;
} Atom;

typedef struct {
	int at, count;
} List;

typedef struct {
	List atoms;
	List splits, trials, untried; // Ranges: from its ancestors, from each candidate, and before each candidate
	List betas;       // the multipliers that are not 0, as Entries whose rows are unstable neurons
	int alphas, cuts; // where those parts of the warm start begin, or -1
} Node;

typedef struct {
	int count, lanes, candidates, atoms;
	int startWords;       // of the warm start in a result, which may be left out
	int slots, slotWords; // where the slot of each unstable neuron is listed, and the words that a byte for each slot takes
} Batch; // and then a Node for each lane

typedef struct {
	float sum, rounding, upper, first, latest;
	int chosen;
	float chosenSum, mixSquare;
} Result; // and then the candidates, the weights of the atoms, and the warm start

#define BUFFERS global const int *sent, int netAt, int batchAt, global float *scratch, global int *results
#define ARGUMENTS sent, netAt, batchAt, scratch, results
#define net ((global const Net *)(sent + netAt))
#define batch ((global const Batch *)(sent + batchAt))
#define WEIGHT(place) ((global const float *)sent)[place]
#define KERNEL kernel __attribute__((reqd_work_group_size(GROUP, 1, 1))) void

// LIST is the list of some type that begins at a word of a buffer.
#define LIST(type, buffer, word) ((global const type *)((global const int *)(buffer) + (word)))

// LANE names the work-item's lane, and ends the kernel if that has no node.
#define LANE const int lane = get_global_id(0); if (lane >= batch->count) return

#define NODE ((global const Node *)(batch + 1) + lane)
#define RESULT_WORDS (sizeof(Result) / 4 + batch->candidates + batch->atoms + batch->startWords)
#define RESULT ((global Result *)(results + (size_t)lane * RESULT_WORDS))
#define CANDIDATES ((global int *)(RESULT + 1))
#define MIX ((global float *)(CANDIDATES + batch->candidates))
#define BETAS (MIX + batch->atoms)
#define ALPHAS ((global uchar *)(BETAS + net->unstable))
#define CUTS (ALPHAS + 4 * batch->slotWords)
#define CODES ((global ushort *)(CUTS + 8 * batch->slotWords))

// The scratch matrices are V, with a row for each neuron and for all else that a product reads or writes; those of the
// unstable neurons, the forms and the inputs; the sums of each chunk of neurons or forms; and the mass of each layer.
enum { LO, HI, LINES, ALPHA, BETA, COEF, PRIMAL, ALPHA_MEAN, ALPHA_SQUARE, BETA_MEAN, BETA_SQUARE, RELAXATION };
enum { SHARE, GUESS, LAMBDA, REACH, CODE, GAIN, SHARE_MEAN, SHARE_SQUARE, CUT };
enum { SUM, ERR, MASS, SUMS };

#define V(row) (scratch + (size_t)(row) * batch->lanes + lane)
#define OF(i, matrix) V(net->values + RELAXATION * (i) + (matrix))
#define OF_FORM(f, matrix) OF(net->unstable, CUT * (f) + (matrix))
#define SIDE(row) OF_FORM(net->anchors.forms, row)
#define OF_CHUNK(chunk, which) SIDE(net->inputs + SUMS * (chunk) + (which))
#define CHUNKS ((net->rows + net->anchors.forms) / CHUNK)
#define LAYER_MASS(k) OF_CHUNK(CHUNKS, k)

#define NEURON(i) (LIST(Neuron, net, net->neurons) + (i))

// LINES_AT is where the lines of a curve begin in what was sent. ALL_LINES are their six slopes and six offsets, as arguments.
#define LINES_AT(i) (*(global int *)OF(i, LINES))
#define LINE(i, number) LIST(float, sent, LINES_AT(i) + (number))
#define THREE_LINES(i, first) LINE(i, first), LINE(i, first + 1), LINE(i, first + 2)
#define ALL_LINES(i) THREE_LINES(i, 0), THREE_LINES(i, 3), THREE_LINES(i, 6), THREE_LINES(i, 9)

// FACTOR_ENDS are the lower ends of the ranges of a product's factors, and then the upper ends, as arguments.
#define UNSTABLE_OF(row) LIST(int, net, net->unstableOf)[row]
#define END_OF(row, matrix, list) (UNSTABLE_OF(row) < 0 ? LIST(float, net, net->list) + (row) : OF(UNSTABLE_OF(row), matrix))
#define FACTOR_ENDS(n) END_OF(n->a, LO, lo), END_OF(n->b, LO, lo), END_OF(n->a, HI, hi), END_OF(n->b, HI, hi)

// FORM_OF is the number of an unstable neuron's form, or -1. RESTS and FIRST_BOX are pairs of arguments of the cuts' kernels.
#define FORM_OF(i) (net->anchors.forms > 0 ? LIST(int, net, net->anchors.formOf)[i] : -1)
#define RESTS(f) LIST(float, net, net->anchors.restLo) + (f), LIST(float, net, net->anchors.restHi) + (f)
#define FIRST_BOX(row) LIST(float, net, net->anchors.centre) + (row), LIST(float, net, net->anchors.radius) + (row)
