"""The algorithms of "Laue Indexing with Optimal Transport" (Kacprzak et al., arXiv:2404.06478),
cited by their numbers there. docs/method.md lists where we depart from the print."""
