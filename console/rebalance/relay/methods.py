"""What each of the classic engines' methods can change. The relay needs to know no more of them."""

import enum


class MethodEffect(enum.Enum):
    NOTHING = enum.auto()
    GRAPH = enum.auto()  # the graphs that it names. For a few methods, `touches` can tell which rows
    EVERYTHING = enum.auto()  # we do not know it


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


# About the process, so they go to the engine behind the relay and never to another shard.
OF_THE_ENGINE = _names(
    "Shutdown RegisterIdentity RbacAdmin Backup Restore ResourceStats BlobGc Reshard RebalancePlan RebalanceExecute "
    "CatalogAssign CatalogReassign CatalogRemove CatalogList PlacementRoute"
)
OF_EVERY_ENGINE = _names("ListGraphs Checkpoint")
EMPTIES_A_GRAPH = _names("DeleteGraph ClearGraph FromMsgpack DropNamedGraph")

# These use something that stays with one engine, such as a position in its change feed.
LEAVES_SOMETHING = _names(
    "Watch CdcRead FiredTriggers CepSubscribe CepPoll CepUnsubscribe KvGet KvPut KvDelete KvScan KvCas "
    "CreateChannel JoinChannel LeaveChannel CloseChannel SendMessage GetChannelMessages GetChannelMembers "
    "RegisterContinuousQuery ReadContinuousQuery DropContinuousQuery RegisterUdf RunUdf RegisterForeignSource "
    "CreateMatView GetMatView RefreshMatView PlanMatViewDefine PlanMatViewGet PlanMatViewRefresh PlanMatViewDrop"
)

_READS = _names(
    "Ping Health CancelRequest HasNode HasNodesBatch GetNodes GetNodesByLabel GetNodeProperties "
    "GetNodePropertiesBatch NodeCount NodeIds HasEdge GetEdges GetTriples GetEdgeProperties GetEdgePropertiesBatch "
    "EdgeCount InDegree OutDegree GetPredecessors GetSuccessors GetNeighbors TopologicalSort FindCycle "
    "GetShortestPath GetBlastRadius DegreeCentrality DegreeCentralityAll BetweennessCentrality PageRank "
    "PersonalizedPageRank ConnectedComponents StronglyConnectedComponents MinimumSpanningTree GraphColoring "
    "CommunityDetectEphemeral Metrics ToMsgpack GetLedger GetSubgraph Vf2SubgraphMatch SemanticSearch "
    "SpectralCluster BatchCosineSimilarity BatchL2Normalize FindSimilarPairs HypergraphEncodeInteraction "
    "UnionGetNodeProperties UnionGetNodesByLabel UnionGetNeighbors AuditVerify ListChannels ListTriggers GetRdf "
    "TsRange TsAsofJoin TsWindow TsGapFill BlobFetchBegin BlobChunkGet BlobFetchEnd StreamRead "
    "StreamCommittedOffset Watch CdcRead FiredTriggers CepPoll KvGet KvScan GetChannelMessages GetChannelMembers "
    "ResourceStats CatalogList PlacementRoute ListGraphs Checkpoint"
)
_SUMS = ("Finance", "Ds")  # prefixes of methods that only compute on their parameters

_WRITES = _names(
    "AddNode RemoveNode AddEdge RemoveEdge AddEmbedding BatchUpdate CompareAndSetNodeFields TouchNodes "
    "CreateGraph DeleteGraph ClearGraph FromMsgpack ClearLedger ApplyLedger MultiGraphBatchUpdate Reconcile "
    "ApplyMutation ClaimNext InvalidateEdge SupersedeEdge CommunityDetection ComputeSimilarityEdges "
    "PruneByLifecycle GetContextView EvictLRU DecaySweep CompactNodesByType RunDatalogReasoning ParseRepository "
    "ParseFile ParseFiles IndexRepository Discover MatchOntologyTerms ResolveCandidates Sql CypherQuery GraphQl "
    "UnifiedQuery UnifiedQueryText NlQuery Sparql AddTriples RemoveTriples DropNamedGraph OwlReason TsAppend "
    "BeginTxn Commit Rollback BlobBegin BlobChunkPut BlobCommit BlobRef BlobUnref RegisterTrigger DropTrigger"
)
_FAMILIES_OF_WRITES = ("Txn", "Broker", "Publish", "Stream", "Declare", "Mine", "Explain")


def effect(method: str) -> MethodEffect:
    if method in _READS or method.startswith(_SUMS):
        return MethodEffect.NOTHING
    if method in _WRITES or method in LEAVES_SOMETHING or method.startswith(_FAMILIES_OF_WRITES):
        return MethodEffect.GRAPH
    return MethodEffect.EVERYTHING
