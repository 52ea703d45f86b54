// Package cells bounds graphs that read their varying inputs only through step functions: ensembles of trees,
// lookups at rounded indices, and chains of Where.
//
// The jumps of those steps cut each input into finitely many cells, and the graph is constant while every input stays
// in its cell. A relaxation of each single step knows nothing of that. So the graph is written anew (network.go):
// whatever fits a small decision tree on the cells becomes one, which is called a table here, and the rest is a
// tail of sums and functions of the tables. This recovers the trees of an ensemble from their steps and ReLUs,
// however the model spells them. An output may also read an input directly, as a linear constraint does. Then
// only the range of its cell counts.
//
// A node of a search (node.go) is a range of cells on each input. A table is bounded there by the leaves that are
// in reach, a sum of tables by passing messages between those that share an input (dual.go), and the tail by intervals.
package cells
