def counted(i,n): return i
