package bab

// nodeHeap keeps the node with the largest bound first. It has four children to a parent and holds
// the bounds inline, since with millions of nodes its cost is that of its cache misses.
type nodeHeap[P any] []heapEntry[P]

type heapEntry[P any] struct {
	bound float64
	node  *node[P]
}

func (h *nodeHeap[P]) push(n node[P]) {
	*h = append(*h, heapEntry[P]{})
	s, i := *h, len(*h)-1
	for ; i > 0 && s[(i-1)/4].bound < n.bound; i = (i - 1) / 4 {
		s[i] = s[(i-1)/4]
	}
	s[i] = heapEntry[P]{n.bound, &n}
}

func (h *nodeHeap[P]) pop() node[P] {
	s, n := *h, len(*h)-1
	top, last, i := s[0], s[n], 0
	for 4*i+1 < n {
		child := 4*i + 1
		for c := child + 1; c < min(4*i+5, n); c++ {
			if s[c].bound > s[child].bound {
				child = c
			}
		}
		if s[child].bound <= last.bound {
			break
		}
		s[i], i = s[child], child
	}
	s[i] = last
	s[n], *h = heapEntry[P]{}, s[:n]
	return *top.node
}
