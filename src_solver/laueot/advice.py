def advise(*a): return ()
