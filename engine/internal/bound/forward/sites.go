package forward

import (
	"cmp"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// A generator reaches only its cone: the values that depend on it. That must be found without a look at the rest
// of the net, and a list of readers for each value would outweigh the graph. So values are gathered in small groups,
// called sites, such as the channels of a pixel, and the lists are kept for those.

// site is a part of a step: a block, some entries, some maxima or one input.
type site struct {
	step    int32
	block   *graph.Block
	items   []int32 // positions among the step's entries or maxima
	sources []int32 // the sites of the values that it reads
	readers []int32
	repeats bool  // whether it reads some value twice
	rank    int32 // in its step; sites of a near rank have cones that overlap
}

// layout is the sites of a net.
type layout struct {
	sites []site
	first []int32 // the first site of each step, and then their number
	home  []int32 // for each value, a site that computes some or all of it
	// lastReader is the last step that reads each step, or else that step itself.
	lastReader []int
}

func (n *Net) newLayout() *layout {
	t := &layout{home: make([]int32, n.graph.Len())}
	for k, s := range n.steps {
		t.first = append(t.first, int32(len(t.sites)))
		t.divide(s, int32(k))
		t.lastReader = append(t.lastReader, k)
		for _, read := range s.reads {
			t.lastReader[slices.Index(n.steps, read)] = k
		}
	}
	t.first = append(t.first, int32(len(t.sites)))
	t.connect(n)
	t.rank()
	return t
}

func (t *layout) add(s site) int32 {
	t.sites = append(t.sites, s)
	return int32(len(t.sites) - 1)
}

func (t *layout) divide(s *step, k int32) {
	home := of(s, t.home)
	if k == 0 {
		for i := range home {
			home[i] = t.add(site{})
		}
		return
	}
	follower := make([]int32, len(t.sites)) // the site for what begins by reading each earlier one
	join := func(item int, read graph.Value) int32 {
		id := &follower[t.home[read]]
		if *id == 0 {
			*id = t.add(site{step: k})
		}
		t.sites[*id].items = append(t.sites[*id].items, int32(item))
		return *id
	}
	for i, v := range s.first {
		home[i] = join(i, v)
	}
	if s.affine == nil {
		return
	}
	constants := t.add(site{step: k})
	for i := range home {
		home[i] = constants
	}
	var lead graph.Entry // the first of a row's run of entries
	for i, e := range s.affine.Entries {
		if i == 0 || e.Row != lead.Row {
			lead = e
		}
		home[e.Row] = join(i, lead.Col)
	}
	for i := range s.affine.Blocks {
		b := &s.affine.Blocks[i]
		id := t.add(site{step: k, block: b})
		for _, row := range b.Rows {
			home[row] = id
		}
	}
}

func (t *layout) connect(n *Net) {
	readBy := make([]int32, len(t.home)) // the latest site to read each value; site 0 is an input, and reads nothing
	var buffer []graph.Value
	for i := range t.sites {
		id, p := int32(i), &t.sites[i]
		buffer = p.operands(buffer[:0], n.steps[p.step])
		for _, v := range buffer {
			p.repeats = p.repeats || readBy[v] == id
			readBy[v] = id
			source := &t.sites[t.home[v]]
			if len(source.readers) == 0 || source.readers[len(source.readers)-1] != id {
				source.readers = append(source.readers, id)
				p.sources = append(p.sources, t.home[v])
			}
		}
	}
}

// operands appends what a site of the step s reads.
func (p *site) operands(list []graph.Value, s *step) []graph.Value {
	if p.block != nil {
		return append(list, p.block.Cols...)
	}
	for _, i := range p.items {
		switch {
		case s.affine != nil:
			list = append(list, s.affine.Entries[i].Col)
		case s.second != nil:
			list = append(list, s.first[i], s.second[i])
		default:
			list = append(list, s.first[i])
		}
	}
	return list
}

// rank orders each step's sites as their middle readers are ordered. Pools and strides make that a Z-order.
func (t *layout) rank() {
	key := func(id int32) int32 {
		readers := t.sites[id].readers
		if len(readers) == 0 {
			return 0
		}
		nearest := 1
		for nearest < len(readers) && t.sites[readers[nearest]].step == t.sites[readers[0]].step {
			nearest++
		}
		return t.sites[readers[nearest/2]].rank
	}
	for k := len(t.first) - 2; k >= 0; k-- {
		var order [][2]int32
		for id := t.first[k]; id < t.first[k+1]; id++ {
			order = append(order, [2]int32{key(id), id})
		}
		slices.SortStableFunc(order, func(a, b [2]int32) int { return cmp.Compare(a[0], b[0]) })
		for rank, pair := range order {
			t.sites[pair[1]].rank = int32(rank)
		}
	}
}
