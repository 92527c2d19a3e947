/*
 * The tuned path, with store buffers, migration and membarrier made explicit.
 * verify.sh checks it as it is, and then with each flaw defined.
 *
 * Stores to counters reach memory late but in order, as on x86-64. With ARM defined, only those to
 * one address stay in order, and an atomic addition orders nothing unless it has a fence or
 * releases. A store that reaches memory is seen by all other CPUs at once, as on both processors.
 *
 * A reader's access to the data may be overtaken by any later store, even by one that releases.
 * That is weaker than either processor, so the model fails without the closing barrier. The token's
 * loads acquire, and so stay in order; the flaws that reorder them show why they must.
 *
 * A reader joins either generation of its CPU at any time. That covers every stale view of which
 * is current, and so one round stands for all.
 */

#define CPUS 2
#ifndef READERS
#define READERS 2
#endif

/* A generation is 2 * cpu + 0 or 1. These are the addresses of its counters. */
#define ENTRIES(generation) (4 * (generation))
#define EXITS(generation) (4 * (generation) + 1)
#define SHARED_ENTRIES(generation) (4 * (generation) + 2)
#define SHARED_EXITS(generation) (4 * (generation) + 3)
#define IS_SHARED(address) ((address) % 4 >= 2)
#define COUNTERS (8 * CPUS)

/* Counters wrap, as the real ones do. */
#define WRAP(count) ((count) & 7)

byte memory[COUNTERS];

/* Each message is an address and the value to store, or for a shared counter, to add. */
chan buffer[CPUS] = [2 * READERS] of { byte, byte };
byte latest[CPUS * COUNTERS];   /* A CPU's latest store to an address, while it is in the buffer. */
bool late_store[CPUS];          /* A store to the object has not reached memory. */

bool published = true;
bool freed;

byte cpu_of[READERS];
bool in_sequence[READERS];  /* Cleared by the kernel, to abort the sequence. */
bool busy[READERS] = true;

#define DRAINED(cpu) (len(buffer[cpu]) == 0 && !late_store[cpu])

/* Moves one store to memory. A search with ?? finds the oldest message for that address. */
#define BUFFERED(cpu, address) (buffer[cpu] ?? [eval(address), _])
inline reach_memory() {
    memory[address] = (IS_SHARED(address) -> WRAP(memory[address] + value) : value);
    latest[cpu * COUNTERS + address] = (BUFFERED(cpu, address) -> latest[cpu * COUNTERS + address] : 0);
    address = 0; value = 0
}

inline overtake(which) {
    d_step { buffer[cpu] ?? eval(which), value; address = which; reach_memory() }
}

inline overtake_in(generation) {
    if
    :: overtake(ENTRIES(generation))
    :: overtake(EXITS(generation))
    :: overtake(SHARED_ENTRIES(generation))
    :: overtake(SHARED_EXITS(generation))
    fi
}

active [CPUS] proctype drain() {
    byte cpu = _pid, address, value;
end:
    do
    :: d_step { buffer[cpu] ? address, value; reach_memory() }
#ifdef ARM
    :: overtake_in(2 * cpu)
    :: overtake_in(2 * cpu + 1)
#endif
    :: d_step { late_store[cpu] -> assert(!freed); late_store[cpu] = false }
    od
}

/* Preemption, a signal or migration, any number of times. A context switch drains the buffer. */
inline interrupt(who, to) {
    d_step { busy[who] && DRAINED(cpu_of[who]) -> cpu_of[who] = to; in_sequence[who] = false }
}

active proctype kernel() {
end:
    do
    :: interrupt(0, 0)
    :: interrupt(1, 0)
#if READERS == 2
    :: interrupt(0, 1)
    :: interrupt(1, 1)
#else
    :: interrupt(2, 0)      /* To bound the search, three readers stay on one CPU. */
#endif
    od
}

#ifdef NO_RESTART
#define ABORTED false
#else
#define ABORTED (!in_sequence[me])
#endif
#define HERE cpu_of[me]

/* If this reader runs, any other on its CPU has been preempted. Its own sequence is over too. */
#define preempt(who) in_sequence[who] = (in_sequence[who] && cpu_of[who] != HERE)

/* A plain load, which sees this CPU's own buffer. */
#define LOAD(address) (BUFFERED(HERE, address) -> latest[HERE * COUNTERS + address] : memory[address])

#ifdef ARM
/* The load is an instruction of its own, and a reader can be interrupted after it. */
#define EARLY(address) LOAD(address)
#define COUNT(address) loaded
#else
#define EARLY(address) 0
#define COUNT(address) LOAD(address)
#endif

/* The plain store that ends a sequence. */
inline store(address, step) {
    latest[HERE * COUNTERS + address] = WRAP(COUNT(address) + step);
    buffer[HERE] ! address, latest[HERE * COUNTERS + address];
    preempt(0); preempt(1); preempt(READERS - 1)
}

/* An atomic addition that neither passes a store to a counter nor is passed by one. */
inline add_in_order(address) {
    d_step { len(buffer[HERE]) == 0; memory[address]++ }
}

#if defined(ARM) && !defined(EXITS_APART)
#define EXIT_COUNTER ENTRIES(generation)
#define EXIT_STEP 7
#else
#define EXIT_COUNTER EXITS(generation)
#define EXIT_STEP 1
#endif

active [READERS] proctype reader() {
    byte me = _pid - CPUS - 1, generation, loaded;
    bool found, on_owner;

    /* Enter: Rseq::count_in. */
    atomic {
        in_sequence[me] = true;
        if
        :: generation = 2 * HERE
        :: generation = 2 * HERE + 1
        fi;
        loaded = EARLY(ENTRIES(generation))
    };
    if
    :: d_step {
        !ABORTED;
        store(ENTRIES(generation), 1);
        loaded = 0
    }
    :: d_step { ABORTED -> loaded = 0 };
#ifdef NO_FENCE_AFTER_ABORT
        buffer[HERE] ! SHARED_ENTRIES(generation), 1
#else
        add_in_order(SHARED_ENTRIES(generation))
#endif
    fi;

    /* Load the pointer; then read the object and write to it. */
    found = published;
    d_step { assert(!(found && freed)); late_store[HERE] = late_store[HERE] || found; found = false };

    /* Leave: Rseq::count_out. A request to yield takes the same branch as an abort. */
    d_step {
        in_sequence[me] = true;
        on_owner = (HERE == generation / 2);
        loaded = (on_owner -> EARLY(EXIT_COUNTER) : 0)
    };
    atomic {
        if
        :: d_step { !ABORTED && on_owner -> store(EXIT_COUNTER, EXIT_STEP) }
#ifdef NO_RELEASE
        :: buffer[HERE] ! SHARED_EXITS(generation), 1
#else
        :: add_in_order(SHARED_EXITS(generation))
#endif
        fi;
        busy[me] = false; in_sequence[me] = false; HERE = 0;
        generation = 0; on_owner = false; loaded = 0
    }
}

/* Each CPU is interrupted at a moment of its own, in either order. */
inline membarrier() {
    if
    :: DRAINED(0); DRAINED(1)
    :: DRAINED(1); DRAINED(0)
    fi
}

#ifdef ONE_ADVANCE
#define ADVANCES 1
#else
#define ADVANCES 2
#endif

#define plus(COUNTER) open = WRAP(open + memory[COUNTER(older)])
#define minus(COUNTER) open = WRAP(open - memory[COUNTER(older)])

/* Counters::advance. Each counter is loaded in a step of its own. */
inline try_to_advance(cpu) {
    atomic { advances[cpu] < ADVANCES -> older = 2 * cpu + advances[cpu] };
#if defined(ENTRIES_FIRST)
    plus(ENTRIES); plus(SHARED_ENTRIES); minus(EXITS); minus(SHARED_EXITS);
#elif defined(LOCAL_ENTRIES_FIRST)
    minus(EXITS); plus(ENTRIES); minus(SHARED_EXITS); plus(SHARED_ENTRIES);
#elif defined(LOCAL_ENTRIES_LAST)
    minus(EXITS); minus(SHARED_EXITS); plus(SHARED_ENTRIES); plus(ENTRIES);
#else
    minus(EXITS); minus(SHARED_EXITS); plus(ENTRIES); plus(SHARED_ENTRIES);
#endif
    d_step {
        if
        :: open == 0 -> advances[cpu]++
        :: else
        fi;
        open = 0; older = 0
    }
}

active proctype writer() {
    byte advances[CPUS], older, open;
    published = false;
#ifdef SKIP_CPU
    advances[0] = ADVANCES;
#endif
#ifndef NO_OPENING_BARRIER
    membarrier();
#endif
    do
    :: try_to_advance(0)
    :: try_to_advance(1)
    :: else -> break
    od;
#ifndef NO_CLOSING_BARRIER
    membarrier();
#endif
    freed = true
}

/* No count was lost, so once the readers have gone, every round can end. */
#define BALANCED(g) \
    (WRAP(memory[ENTRIES(g)] + memory[SHARED_ENTRIES(g)] - memory[EXITS(g)] - memory[SHARED_EXITS(g)]) == 0)

active proctype auditor() {
    d_step {
        !busy[0] && !busy[1] && !busy[READERS - 1] && DRAINED(0) && DRAINED(1);
        assert(BALANCED(0) && BALANCED(1) && BALANCED(2) && BALANCED(3))
    }
}
