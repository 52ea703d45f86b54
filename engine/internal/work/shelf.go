package work

import "sync"

// Shelf keeps scratch memory between jobs, so that no more is made than is in use at one time. Unlike a
// sync.Pool it forgets nothing, which keeps runs repeatable. Its zero value is empty.
type Shelf[T any] struct {
	mu    sync.Mutex
	items []T
	made  int
}

// Take returns the item that was put back last, whose memory is likeliest to be in the cache. If there is
// none it calls create, with the number of items made before.
func (s *Shelf[T]) Take(create func(number int) T) T {
	s.mu.Lock()
	if last := len(s.items) - 1; last >= 0 {
		defer s.mu.Unlock()
		item := s.items[last]
		s.items = s.items[:last]
		return item
	}
	number := s.made
	s.made++
	s.mu.Unlock()
	return create(number)
}

// Put hands an item back.
func (s *Shelf[T]) Put(item T) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.items = append(s.items, item)
}
