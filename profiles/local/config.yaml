# Jobs on this machine. `roemer run` adds its cores and memory.
executor: local
scheduler: greedy
keep-going: true
