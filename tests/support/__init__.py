"""Problems, readers and other helpers that several files of tests share."""
