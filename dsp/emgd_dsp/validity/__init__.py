"""Is a train one unit's, and which of its firings are false? (Parsaei 2011, chapters 4-7)"""
