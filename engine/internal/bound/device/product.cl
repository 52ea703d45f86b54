// A product is a gather: a work-group owns TILE rows in 4 * GROUP lanes, and adds up all that reaches them. It
// keeps the sums in registers, and GROUP columns of the weights in local memory. The transposed product and a
// convolution are the same kernel with other lists, so weights that are shared are stored once.
//
// Each dense block is summed by itself, and then added to the total. No term then passes through more roundings than
// package plan has allowed for in the slack.

typedef struct {
	int row, weight;
} Tap;

// Part is what one dense block adds to a tile. The weight between a row and a tap lies at the sum of their places.
typedef struct {
	List taps;
	int places[TILE]; // -1 for a row that is not in the block
} Part;

typedef struct {
	int row;
	float weight;
} Entry;

enum { TRANSPOSED, WITH_BIAS, WITHOUT_BIAS, BY_MAGNITUDES }; // as productMode has them

// multiply computes some rows, in the lanes from a first on that are in use.
KERNEL multiply(BUFFERS, int firstRow, int mode, int firstLane) {
	#pragma OPENCL FP_CONTRACT ON
	local float weights[GROUP][TILE];
	local int sources[GROUP];
	const int item = get_local_id(0), first = firstRow + TILE * get_global_id(1);
	if (firstLane + 4 * GROUP * get_group_id(0) >= batch->count) return;
	const bool busy = firstLane + 4 * get_global_id(0) < batch->count;
	const size_t stride = batch->lanes / 4;
	global float4 *v = (global float4 *)(scratch + firstLane) + get_global_id(0);
	global const Product *product = mode == TRANSPOSED ? &net->backward : &net->forward;
	const List parts = LIST(List, net, product->tiles)[first / TILE];

	float4 total[TILE], sum[TILE];
	#pragma unroll
	for (int r = 0; r < TILE; r++) total[r] = mode == WITH_BIAS ? LIST(float, net, net->bias)[first + r] : 0.0f;
	for (int p = 0; p < parts.count; p++) {
		global const Part *part = LIST(Part, net, parts.at) + p;
		#pragma unroll
		for (int r = 0; r < TILE; r++) sum[r] = 0.0f;
		for (int done = 0; done < part->taps.count; done += GROUP) {
			const int taps = min(GROUP, part->taps.count - done);
			barrier(CLK_LOCAL_MEM_FENCE);
			if (item < taps) {
				const Tap tap = LIST(Tap, net, part->taps.at)[done + item];
				sources[item] = tap.row;
				for (int r = 0; r < TILE; r++) {
					const int place = part->places[r];
					const float weight = place < 0 ? 0.0f : WEIGHT(place + tap.weight);
					weights[item][r] = mode == BY_MAGNITUDES ? fabs(weight) : weight;
				}
			}
			barrier(CLK_LOCAL_MEM_FENCE);
			for (int t = 0; t < (busy ? taps : 0); t++) {
				const float4 x = v[sources[t] * stride];
				#pragma unroll
				for (int r = 0; r < TILE; r++) sum[r] += weights[t][r] * x;
			}
		}
		#pragma unroll
		for (int r = 0; r < TILE; r++) total[r] += sum[r];
	}
	if (!busy) return;
	#pragma unroll
	for (int r = 0; r < TILE; r++) {
		const List entries = LIST(List, net, product->entries)[first + r];
		for (int i = 0; i < entries.count; i++) {
			const Entry e = LIST(Entry, net, entries.at)[i];
			total[r] += (mode == BY_MAGNITUDES ? fabs(e.weight) : e.weight) * v[e.row * stride];
		}
		v[(first + r) * stride] = total[r];
	}
}
