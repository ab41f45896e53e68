//! A port's share of the packet buffers.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::pool::{self, BATCH, Buffers, CACHE_LIMIT, Pool};

/// What one queue can tie up: a thread's cache, and the batches that are on their way.
const BUFFERS_PER_QUEUE: usize = CACHE_LIMIT + 4 * BATCH;

/// Keeps buffers available for some queues. A pool's memory is freed after its last claim.
#[derive(Debug)]
pub struct Claim {
    pools: [Pool; 2],
    count: usize,
}

impl Claim {
    /// Enlarges the shared pools: those of a NUMA [`node`](crate::numa::node_for), or the general ones.
    pub fn shared(queues: usize, node: Option<u32>) -> Self {
        let claim = Self::of(node.and_then(pool_of_node).unwrap_or(Pool::SHARED), queues);
        claim.pools.iter().for_each(|pool| pool.depot().join(claim.count));
        claim
    }

    /// Opens pools that nobody else draws on. `None` if there are too many already.
    pub fn private(owner: &str, queues: usize, node: Option<u32>) -> Option<Self> {
        Pool::open_pair(|small| {
            let claim = Self::of(small, queues);
            for pool in claim.pools {
                pool.depot().open(owner, pool::stride(pool), claim.count, node);
            }
            claim
        })
    }

    fn of(small: Pool, queues: usize) -> Self {
        Self { pools: [small, small.large()], count: queues * BUFFERS_PER_QUEUE }
    }

    pub fn buffers(&self) -> Buffers {
        Buffers(self.pools[0])
    }
}

/// The small pool of a node's pair, which is opened on first use. `None` if there are too many pools.
fn pool_of_node(node: u32) -> Option<Pool> {
    static POOLS: Mutex<BTreeMap<u32, Pool>> = Mutex::new(BTreeMap::new());
    let mut pools = POOLS.lock();
    let open = |small: Pool| {
        [small, small.large()].into_iter().for_each(|it| it.depot().open_for_node(it, node));
        small
    };
    let pool = pools.get(&node).copied().or_else(|| Pool::open_pair(open))?;
    pools.insert(node, pool);
    Some(pool)
}

impl Drop for Claim {
    fn drop(&mut self) {
        pool::return_spare_buffers();
        self.pools.iter().for_each(|pool| pool.leave(self.count));
    }
}

/// The state of one pool.
#[derive(Clone, Debug)]
pub struct PoolReport {
    /// `None` for the pools that all ports share.
    pub owner: Option<String>,
    pub node: Option<u32>,
    pub buffer_size: usize,
    pub users: usize,
    pub limit: usize,
    /// The buffers that have been used, and so take memory.
    pub touched: usize,
    /// The buffers that packets, devices and the threads' caches have.
    pub taken: usize,
}

/// Every pool that has users or memory.
pub fn pools() -> Vec<PoolReport> {
    let report = |pool: Pool| {
        let depot = pool.depot();
        (!depot.is_unused()).then(|| PoolReport {
            owner: (!depot.is_shared).then(|| depot.name.clone()),
            node: depot.node,
            // The frames of a region lie edge to edge.
            buffer_size: if depot.stride == pool::stride(pool) {
                pool.buffer_size()
            } else {
                depot.stride
            },
            users: depot.users,
            limit: depot.limit(),
            touched: depot.issued,
            taken: depot.issued - depot.free.len(),
        })
    };
    Pool::all().filter_map(report).collect()
}
